import "./simulation/seeded-timers.js";
import { readdirSync, readFileSync } from "node:fs";
import { basename, join } from "node:path";
import { describe, expect, it } from "vitest";
import type { Disk } from "../../../providers/disk/disk.js";
import { newTally, Simulation } from "./simulation/run.js";

const SOURCE = join(import.meta.dirname, "../../../providers/journal");
const SYNC_CALL = /\b(file!?\.sync|syncDirectory|syncNames)\((?!\): )/;
const MAX_SEEDS = 400;

/** Every line of the store that syncs a file or a directory, as `file.ts:line`. */
const sites = readdirSync(SOURCE, { recursive: true, encoding: "utf8" })
  .filter((path) => path.endsWith(".ts"))
  .flatMap((path) =>
    readFileSync(join(SOURCE, path), "utf8")
      .split("\n")
      .flatMap((line, index) => (SYNC_CALL.test(line) ? [`${basename(path)}:${index + 1}`] : [])),
  );

function without(site: string): (disk: Disk) => Disk {
  const isSite = () =>
    new Error()
      .stack!.split("\n")
      .slice(0, 5)
      .some((frame) => frame.includes(`/${site}:`));
  return (disk) =>
    Object.assign(Object.create(disk), {
      open: async (path, mode) => {
        const file = await disk.open(path, mode);
        return { ...file, sync: () => (isSite() ? Promise.resolve() : file.sync()) };
      },
      syncDirectory: (path) => (isSite() ? Promise.resolve() : disk.syncDirectory(path)),
    });
}

describe("the simulation fails without the sync at", () => {
  it("(there are such lines)", () => expect(sites.length).toBeGreaterThan(8));

  it.each(sites)("%s", { timeout: 600_000 }, async (site) => {
    const search = async () => {
      for (let seed = 1; seed <= MAX_SEEDS; seed++)
        await new Simulation(seed, newTally(), without(site)).run();
    };
    await expect(search()).rejects.toThrow(/^seed \d+ failed/);
  });
});
