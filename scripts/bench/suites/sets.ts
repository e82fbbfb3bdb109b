import { setTimeout as sleep } from "node:timers/promises";
import type { Result } from "../../../protocol/control/index.js";
import { NbdClient } from "../../../protocol/nbd/index.js";
import type { Bench } from "../bench.js";
import { figure, MIB, type Suite } from "../row.js";
import { repeat } from "../statistics.js";

const VOLUME_COUNT = 64;
const VOLUME_BYTES = 16 * MIB;
const BLOCK_BYTES = 4096;
const WRITES_PER_VOLUME = 2;
const SET_COUNT = 200;
const REST_MS = 5;

/** Each volume has a LUN and a connection of its own, with random writes always under way. */
async function slowestHoldMs(bench: Bench): Promise<number> {
  const names = Array.from({ length: VOLUME_COUNT }, (_, index) => `v${index}`);
  const daemon = await bench.startDaemon(names.flatMap((name) => ["--lun", `${name}-lun:${VOLUME_BYTES}`]));
  const control = await daemon.connect();
  for (const name of names)
    await control.call("volume.create", { name, extents: [`${name}-lun:0:${VOLUME_BYTES}`] });
  const clients = await Promise.all(names.map((name) => NbdClient.connect(daemon.uri(name))));
  const block = Buffer.alloc(BLOCK_BYTES, 1);
  let isDone = false;
  const write = async (client: NbdClient): Promise<void> => {
    while (!isDone)
      await client.write(Math.floor((Math.random() * VOLUME_BYTES) / BLOCK_BYTES) * BLOCK_BYTES, block);
  };
  const load = Promise.all(
    clients.flatMap((client) => Array.from({ length: WRITES_PER_VOLUME }, () => write(client))),
  );
  const measuring = repeat(bench.scaled(SET_COUNT), async (index) => {
    await sleep(REST_MS);
    const snapshots = names.map((name) => `${name}@s${index}`);
    return (await control.call<Result<"snapshot.create">>("snapshot.create", { snapshots })).holdMs!;
  }).finally(() => {
    isDone = true;
  });
  const [holds] = await Promise.all([measuring, load]);
  await Promise.all([control.close(), ...clients.map((client) => client.close())]);
  await bench.clear();
  return holds.sort((a, b) => a - b)[Math.ceil(holds.length * 0.99) - 1]!;
}

export const sets: Suite = {
  name: "sets",
  rows: [
    {
      name: "write-hold",
      async run(bench) {
        const samples = await repeat(bench.settings.rounds, () => slowestHoldMs(bench));
        const title = `Write hold for ${VOLUME_COUNT} journal volumes under load, 99th percentile`;
        return [figure(title, "ms", samples, { atMost: 5 })];
      },
    },
  ],
};
