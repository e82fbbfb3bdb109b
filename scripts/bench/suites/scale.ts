import { NbdClient } from "../../../protocol/nbd/index.js";
import type { Daemon } from "../../rigs/daemon.js";
import { peakResidentBytes } from "../../rigs/usage.js";
import type { Bench } from "../bench.js";
import { flushed, RANDOM_WRITE } from "../loads.js";
import { figure, GIB, type Measurement, MIB, type Row, type Suite } from "../row.js";
import { elapsedMs, median, repeat } from "../statistics.js";

/** Milliseconds for each item, by operation. */
type Costs = Record<string, number>;
type Load = (daemon: Daemon, count: number, bench: Bench) => Promise<Costs>;

const CALLS_IN_FLIGHT = 16;
/** Timings this short are noisy: a cost that grew with the count would show as about 10. */
const MAX_GROWTH = 2;

async function msEach(count: number, work: () => Promise<unknown>): Promise<number> {
  return (await elapsedMs(work)) / count;
}

async function msPerCall(
  daemon: Daemon,
  method: string,
  count: number,
  params: (index: number) => object,
): Promise<number> {
  let next = 0;
  const caller = async (): Promise<void> => {
    const control = await daemon.connect();
    while (next < count) await control.call(method, params(next++));
    control.close();
  };
  return msEach(count, () => Promise.all(Array.from({ length: CALLS_IN_FLIGHT }, caller)));
}

async function measure(
  bench: Bench,
  load: Load,
  count: number,
  what: string,
): Promise<[Costs, Measurement[]]> {
  const daemon = await bench.startDaemon(["--lun", "db:1G"]);
  const costs = await load(daemon, count, bench);
  await bench.settle(daemon.service);
  costs.status = median(await repeat(201, () => elapsedMs(() => daemon.call("status"))));
  const peak = peakResidentBytes(daemon.service.pid) / MIB;
  const restarts = await repeat(bench.settings.rounds, async () => {
    await daemon.kill();
    return elapsedMs(() => daemon.start());
  });
  await bench.clear();
  const title = `${count} ${what}`;
  const figures = [
    figure(`${title}: peak resident memory`, "MiB", [peak], { atMost: 512 }),
    // The first restart has the most to replay.
    figure(`${title}: ready after kill -9, the slowest`, "ms", [Math.max(...restarts)], { atMost: 2000 }),
    ...Object.entries(costs).map(([name, ms]) => ({
      ...figure(`${title}: ${name}`, "ms", [ms]),
      detail: true,
    })),
  ];
  return [costs, figures];
}

/** Runs the load at a tenth of `fullCount` and at all of it. */
function atTwoSizes(name: string, what: string, fullCount: number, load: Load): Row {
  return {
    name,
    async run(bench) {
      const count = bench.scaled(fullCount);
      const [small, smallFigures] = await measure(bench, load, Math.ceil(count / 10), what);
      const [large, largeFigures] = await measure(bench, load, count, what);
      const growth = Object.entries(large).map(([operation, ms]) =>
        figure(`Ten times the ${what}: ${operation}`, "×", [ms / small[operation]!], { atMost: MAX_GROWTH }),
      );
      return [...smallFigures, ...largeFigures, ...growth];
    },
  };
}

const luns: Load = async (daemon, count) => ({
  "lun.create": await msPerCall(daemon, "lun.create", count, (index) => ({ name: `lun${index}`, size: GIB })),
  "lun.list, per LUN": await msEach(count, () => daemon.call("lun.list")),
});

const snapshots: Load = async (daemon, count) => ({
  "snapshot.create": await msPerCall(daemon, "snapshot.create", count, (index) => ({
    snapshots: [`db@s${index}`],
  })),
  "snapshot.list, per snapshot": await msEach(count, () => daemon.call("snapshot.list")),
  "snapshot.delete": await msPerCall(daemon, "snapshot.delete", Math.min(count, 500), (index) => ({
    snapshot: `db@s${index}`,
  })),
});

const bookmarks: Load = async (daemon, count, bench) => {
  const adding = await msPerCall(daemon, "bookmark.add", count, (index) => ({
    target: "db",
    attributes: { path: `/file${index % 100}`, version: String(index) },
  }));
  await bench.settle(daemon.service);
  const openings = await repeat(Math.min(count, 101), (index) =>
    elapsedMs(async () => (await NbdClient.connect(daemon.uri(`db@bookmark:version=${index}`))).close()),
  );
  return { "bookmark.add": adding, "opening by bookmark": median(openings) };
};

const connections: Load = async (daemon, count) => {
  const writesEach = 200;
  const block = Buffer.alloc(4096, 1);
  const clients: NbdClient[] = [];
  const connect = async (): Promise<number> => clients.push(await NbdClient.connect(daemon.uri("db")));
  const write = (client: NbdClient, lane: number): Promise<unknown> =>
    repeat(writesEach, (index) => client.write((lane * writesEach + index) * block.length, block));
  const costs = {
    connect: await msEach(count, () => repeat(count, connect)),
    "4 KiB write": await msEach(count * writesEach, () => Promise.all(clients.map(write))),
  };
  await Promise.all(clients.map((client) => client.close()));
  return costs;
};

/** Nearly every write lands in a map page of its own. */
const scatteredWrites: Load = async (daemon, count) => {
  const size = 16 * 1024 * GIB;
  await daemon.call("lun.create", { name: "huge", size });
  const job = {
    ...RANDOM_WRITE,
    size,
    io_size: count * 4096,
    norandommap: 1,
    random_generator: "tausworthe64",
  };
  const { operations, seconds } = await flushed(daemon.uri("huge"), job);
  return { "4 KiB write": (seconds * 1000) / operations };
};

export const scale: Suite = {
  name: "scale",
  rows: [
    atTwoSizes("luns", "LUNs", 1000, luns),
    atTwoSizes("snapshots", "snapshots", 10_000, snapshots),
    atTwoSizes("bookmarks", "bookmarks", 100_000, bookmarks),
    atTwoSizes("connections", "connections", 256, connections),
    atTwoSizes("huge-lun", "writes scattered over 16 TiB", 250_000, scatteredWrites),
  ],
};
