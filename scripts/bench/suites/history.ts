import { NbdClient } from "../../../protocol/nbd/index.js";
import { Random } from "../../../test/support/random.js";
import type { Daemon } from "../../rigs/daemon.js";
import { directoryBytes } from "../../rigs/usage.js";
import type { Bench } from "../bench.js";
import { fill, flushed, RANDOM_READ, RANDOM_WRITE, rate, timed } from "../loads.js";
import { figure, type Measurement, MIB, type Row, type Suite } from "../row.js";
import { elapsedMs, repeat } from "../statistics.js";

const WRITES_BETWEEN = 64;

async function filledLun(daemon: Daemon, name: string, size: number, keep?: string): Promise<void> {
  await daemon.call("lun.create", { name, size, keep });
  await fill(daemon.uri(name), size);
}

async function writeAtRandom(uri: string, random: Random): Promise<void> {
  const client = await NbdClient.connect(uri);
  const write = (): Promise<void> =>
    client.write(random.below(client.sizeBytes / 4096) * 4096, random.bytes(4096));
  await Promise.all(Array.from({ length: WRITES_BETWEEN }, write));
  await client.close();
}

async function operationTimes(bench: Bench, size: number): Promise<Measurement[]> {
  const daemon = await bench.startDaemon();
  await filledLun(daemon, "db", size);
  await bench.settle(daemon.service);
  const control = await daemon.connect();
  const random = new Random(1);
  const times = new Map<string, number[]>();
  const time = async (method: string, params: object): Promise<void> => {
    times.set(method, [...(times.get(method) ?? []), await elapsedMs(() => control.call(method, params))]);
  };
  await repeat(bench.settings.rounds * 4, async (index) => {
    const snapshot = `db@s${index}`;
    await time("snapshot.create", { snapshots: [snapshot] });
    await writeAtRandom(daemon.uri("db"), random);
    await time("clone", { point: snapshot, name: "copy" });
    await time("revert", { points: [snapshot], force: true });
    await time("lun.delete", { name: "copy" });
    await time("snapshot.delete", { snapshot });
  });
  await bench.clear();
  return [...times].map(([method, ms]) =>
    figure(`${method} at ${size / MIB} MiB of data`, "ms", ms, { atMost: 20 }),
  );
}

const operations: Row = {
  name: "operations",
  run: async (bench) => [
    ...(await operationTimes(bench, bench.settings.sizeBytes)),
    ...(await operationTimes(bench, bench.settings.sizeBytes * 10)),
  ],
};

const openPast: Row = {
  name: "open-past",
  async run(bench) {
    const size = bench.settings.sizeBytes;
    const writes = bench.scaled(1_000_000);
    const daemon = await bench.startDaemon(["--lun", `db:${size}`]);
    await flushed(daemon.uri("db"), { ...RANDOM_WRITE, size, io_size: writes * 4096, norandommap: 1 });
    await daemon.restart();
    await bench.settle(daemon.service);
    const { seq } = await daemon.call<{ seq: number }>("status");
    const random = new Random(1);
    const times = await repeat(bench.settings.rounds * 10, () =>
      elapsedMs(async () => {
        const client = await NbdClient.connect(daemon.uri(`db@seq:${seq - random.below(writes)}`));
        await client.read(0, Buffer.alloc(4096));
        await client.close();
      }),
    );
    const title = `Opening a past point after ${writes} writes`;
    return [
      figure(title, "ms", times),
      figure(`${title}, the slowest`, "ms", [Math.max(...times)], { atMost: 500 }),
    ];
  },
};

/** Compares reads of the LUN that `deepen` builds with reads of one that got the same writes and nothing else. */
function readsWithHistory(
  name: string,
  what: string,
  fullDepth: number,
  deepen: (daemon: Daemon, lun: string, level: number) => Promise<string>,
): Row {
  return {
    name,
    async run(bench) {
      const daemon = await bench.startDaemon();
      const depth = bench.scaled(fullDepth);
      let deep = "deep";
      for (const lun of ["plain", deep]) await filledLun(daemon, lun, bench.settings.sizeBytes);
      for (let level = 0; level < depth; level++) {
        deep = await deepen(daemon, deep, level);
        for (const lun of ["plain", deep]) await writeAtRandom(daemon.uri(lun), new Random(level));
      }
      await bench.settle(daemon.service);
      const read = async (lun: string): Promise<number> =>
        rate(await timed(bench, daemon.uri(lun), RANDOM_READ));
      for (const lun of ["plain", deep]) await read(lun);
      const ratios = await repeat(
        bench.settings.rounds,
        async () => (await read(deep)) / (await read("plain")),
      );
      return [figure(`Random reads ${depth} ${what} deep, against none`, "×", ratios, { atLeast: 0.9 })];
    },
  };
}

const space: Row = {
  name: "space",
  async run(bench) {
    const size = bench.settings.sizeBytes;
    const daemon = await bench.startDaemon();
    await filledLun(daemon, "db", size, "0");
    await daemon.call("snapshot.create", { snapshots: ["db@held"] });
    await repeat(10, (randseed) =>
      flushed(daemon.uri("db"), { ...RANDOM_WRITE, size, randrepeat: 0, randseed }),
    );
    await daemon.call("gc");
    const used = (await directoryBytes(daemon.directory)) / MIB;
    const atMost = (1.3 * 2 * size) / MIB + 128;
    return [figure("Directory after ten overwrites and gc, one snapshot held", "MiB", [used], { atMost })];
  },
};

export const history: Suite = {
  name: "history",
  rows: [
    operations,
    openPast,
    readsWithHistory("many-snapshots", "snapshots", 1000, async (daemon, lun, level) => {
      await daemon.call("snapshot.create", { snapshots: [`${lun}@s${level}`] });
      return lun;
    }),
    readsWithHistory("deep-clones", "clones", 100, async (daemon, lun, level) => {
      await daemon.call("clone", { point: lun, name: `clone${level}` });
      return `clone${level}`;
    }),
    space,
  ],
};
