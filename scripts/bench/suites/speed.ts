import { execa } from "execa";
import type { FioJob } from "../../rigs/fio.js";
import { fio } from "../../rigs/fio.js";
import type { Bench } from "../bench.js";
import { type Comparison, compare, type Work } from "../comparison.js";
import { evict, fill, flushed, LARGE_READ, LARGE_WRITE, RANDOM_READ, RANDOM_WRITE, timed } from "../loads.js";
import { MIB, type Suite } from "../row.js";
import { EXPORT, type Server } from "../servers.js";
import { elapsedMs, PEERS } from "../statistics.js";

/** 60 s at the default `--seconds`. */
const SUSTAINED = 12;
const QCOW2_CLUSTER_BYTES = 64 * 1024;
const WITH_NULL = [...PEERS, "nbdkit null"] as const;

function filled({ uri }: Server, { settings }: Bench): Promise<unknown> {
  return fill(uri, settings.sizeBytes);
}

/** Filled, and then every block overwritten once, in random order. */
async function scattered(server: Server, bench: Bench): Promise<void> {
  await filled(server, bench);
  // With the seed of the timed reads, those would follow the journal's order.
  await flushed(server.uri, { ...RANDOM_WRITE, size: bench.settings.sizeBytes, randrepeat: 0, randseed: 2 });
}

/** The fill leaves the peers' files in large cache pages, which slow small writes and inflate their counts. */
function writing(job: FioJob, multiple = 1): Pick<Comparison, "prepare" | "beforeRun" | "run"> {
  return {
    prepare: filled,
    beforeRun: ({ directory }) => evict(directory),
    run: ({ uri }, bench) => timed(bench, uri, job, multiple),
  };
}

function reading(job: FioJob): Pick<Comparison, "prepare" | "beforeRun" | "run" | "readOnly"> {
  const warm = ({ uri }: Server, { settings }: Bench): Promise<unknown> =>
    fio(uri, { ...LARGE_READ, size: settings.sizeBytes });
  return { ...writing(job), beforeRun: warm, readOnly: true };
}

/** fio's engine cannot be given certificates, so nbdcopy makes this load. */
function overTls(requestBytes: number): Omit<Comparison, "name" | "title"> {
  const options = ["--connections=1", "--requests=32", "--no-extents", `--request-size=${requestBytes}`];
  return {
    transport: "tls",
    readOnly: true,
    prepare: ({ uri }, { settings }) => {
      const source = ["[", "nbdkit", "--exit-with-parent", "random", String(settings.sizeBytes), "]"];
      return execa("nbdcopy", ["--flush", "--", ...source, uri]);
    },
    async run({ uri }, { settings }): Promise<Work> {
      const seconds = (await elapsedMs(() => execa("nbdcopy", [...options, uri, "null:"]))) / 1000;
      return { operations: settings.sizeBytes / requestBytes, writtenBytes: 0, seconds };
    },
  };
}

const comparisons: Comparison[] = [
  {
    name: "read",
    title: "4 KiB random read, depth 32",
    target: 1.5,
    peers: WITH_NULL,
    ...reading(RANDOM_READ),
  },
  {
    name: "write",
    title: "4 KiB random write, depth 32",
    target: 2,
    peers: WITH_NULL,
    ...writing(RANDOM_WRITE),
  },
  {
    name: "write-sustained",
    title: "4 KiB random write, depth 32, sustained, collecting",
    target: 1.5,
    keep: "5s",
    ...writing(RANDOM_WRITE, SUSTAINED),
  },
  {
    name: "read-1",
    title: "4 KiB random read, depth 1",
    target: 1.1,
    peers: WITH_NULL,
    ...reading({ ...RANDOM_READ, iodepth: 1 }),
  },
  {
    name: "write-1",
    title: "4 KiB random write, depth 1",
    target: 1.1,
    ...writing({ ...RANDOM_WRITE, iodepth: 1 }),
  },
  {
    name: "flush-1",
    title: "4 KiB write + flush, depth 1",
    target: 1,
    ...writing({ ...RANDOM_WRITE, iodepth: 1, fsync: 1 }),
  },
  { name: "flush-32", title: "32 writes per flush", target: 2.5, ...writing({ ...RANDOM_WRITE, fsync: 32 }) },
  {
    name: "mix",
    title: "70/30 mix, 4 connections, TCP",
    target: 1.5,
    transport: "tcp",
    ...writing({ rw: "randrw", rwmixread: 70, bs: "4k", iodepth: 8, numjobs: 4 }),
    beforeRun: ({ uri, directory }, { settings }) =>
      evict(directory).then(() => fio(uri, { ...RANDOM_READ, size: settings.sizeBytes })),
    more: (runs) => [
      {
        title: "70/30 mix, 99th percentile latency",
        unit: "µs",
        samples: runs((run) => run.p99Microseconds!),
        lowerIsBetter: true,
        target: { atMost: 1 },
      },
    ],
  },
  {
    name: "large-read",
    title: "1 MiB sequential read",
    target: 0.8,
    peers: WITH_NULL,
    ...reading(LARGE_READ),
  },
  {
    name: "scattered-read",
    title: "1 MiB sequential read after random overwrites",
    target: 0.3,
    ...reading(LARGE_READ),
    prepare: scattered,
    more(runs) {
      const { nbdkit: _, ...samples } = runs((run) => run.operations / run.seconds);
      return [{ title: "The same read, against qcow2 alone", unit: "op/s", samples, target: { atLeast: 1 } }];
    },
  },
  {
    name: "fill",
    title: "1 MiB first fill, flushed",
    target: 1.2,
    run: ({ uri }, { settings }) => fill(uri, settings.sizeBytes),
  },
  {
    name: "cold-read",
    title: "4 KiB random read, depth 32, page cache dropped",
    target: 1,
    readOnly: true,
    prepare: filled,
    beforeRun: ({ directory }) => evict(directory),
    // A small part, each block once: a timed run would soon be reading from the cache again.
    run: ({ uri }, { settings }) =>
      fio(uri, { ...RANDOM_READ, size: settings.sizeBytes, io_size: settings.sizeBytes / 16 }),
  },
  {
    name: "after-snapshot",
    title: "First 4 KiB writes after a snapshot",
    target: 10,
    peers: ["qemu-nbd"],
    prepare: (server, bench) => filled(server, bench).then(() => server.snapshot!()),
    // One write to each cluster, so that every one is a first write.
    run: ({ uri }, { settings }) =>
      fio(uri, {
        ...RANDOM_WRITE,
        rw: `write:${QCOW2_CLUSTER_BYTES - 4096}`,
        size: settings.sizeBytes,
        io_size: (settings.sizeBytes / QCOW2_CLUSTER_BYTES) * 4096,
      }),
  },
  { name: "large-overwrite", title: "1 MiB overwrites, sustained", keep: "5s", ...writing(LARGE_WRITE, 4) },
  { name: "tls-small", title: "4 KiB sequential read, TLS", ...overTls(4096) },
  { name: "tls-large", title: "1 MiB sequential read, TLS", ...overTls(MIB) },
  {
    name: "past-read",
    title: "4 KiB random read of a past point, depth 32",
    ...reading(RANDOM_READ),
    async prepare(server, bench): Promise<void> {
      await scattered(server, bench);
      if (!server.daemon) return;
      const { seq } = await server.daemon.call<{ seq: number }>("status");
      server.uri = server.daemon.uri(`${EXPORT}@seq:${seq - bench.scaled(100_000)}`);
    },
  },
  {
    name: "small-cache",
    title: "4 KiB random read, depth 32, map larger than its cache",
    serveArgs: ["--cache-size", "256k"],
    ...reading(RANDOM_READ),
    prepare: scattered,
  },
];

export const speed: Suite = { name: "speed", rows: comparisons.map(compare) };
