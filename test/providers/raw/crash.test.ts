import { expect, test } from "vitest";
import { Simulation } from "./simulation.js";

const SOAK = Number(process.env.RETROLUN_SOAK ?? 1);

test("copies and flushed writes survive power cuts, kills, EIO and ENOSPC", {
  timeout: 120_000 * SOAK,
}, async () => {
  let cuts = 0;
  for (let seed = 1; cuts < 2000 * SOAK; seed++) {
    const simulation = new Simulation(seed);
    await simulation.run().catch((cause) => {
      throw new Error(`seed ${seed} failed`, { cause });
    });
    cuts += simulation.cuts;
  }
});

/** The function that asked for a sync, and the kind of file. */
function siteOf({ kind, path }) {
  const { prepareStackTrace } = Error;
  Error.prepareStackTrace = (_, frames) => frames;
  const frames = new Error().stack;
  Error.prepareStackTrace = prepareStackTrace;
  const caller = frames.find((frame) => frame.isAsync() && !frame.getFileName()?.includes("/test/"));
  const file = path.replace(/^\/state\/.*?\.([a-z]+)(\.new)?$/, "$1").replace(/^\/mirrors\/.*/, "mirror");
  return caller && `${kind} of ${file} in ${caller.getFunctionName()}`;
}

const SYNC_SITES = [
  "sync of /images/disk in sync",
  "sync of closed in writeState",
  "sync of lun in writeState",
  "sync of mirror in sync",
  "sync of mirrors in writeState",
  "sync of old in create",
  "sync of old in store",
  "sync of snapshots in writeState",
  "syncDirectory of /mirrors in create",
  "syncDirectory of /state in create",
  "syncDirectory of /state in deleteSnapshot",
  "syncDirectory of /state in forget",
  "syncDirectory of /state in load",
  "syncDirectory of /state in writeState",
];

test("the list of syncs is complete", async () => {
  const seen = new Set();
  for (let seed = 1; seed <= 20; seed++) await new Simulation(seed, (step) => !seen.add(siteOf(step))).run();
  expect([...seen].filter(Boolean).sort()).toEqual(SYNC_SITES);
});

test.each(SYNC_SITES)("the simulation fails without the %s", async (site) => {
  const runMany = async () => {
    for (let seed = 1; seed <= 300; seed++) await new Simulation(seed, (step) => siteOf(step) === site).run();
  };
  await expect(runMany()).rejects.toThrow();
});
