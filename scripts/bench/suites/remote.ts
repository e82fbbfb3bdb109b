import { NbdClient } from "../../../protocol/nbd/index.js";
import { awsEnvironment, createBucket } from "../../rigs/bucket.js";
import { startCeph } from "../../rigs/ceph.js";
import { Daemon } from "../../rigs/daemon.js";
import { cpuSeconds } from "../../rigs/usage.js";
import type { Bench } from "../bench.js";
import { flushed, RANDOM_WRITE, rate, timed } from "../loads.js";
import { figure, type Row, type Suite } from "../row.js";
import { elapsedMs, repeat } from "../statistics.js";

/** Starts a new Ceph, and returns a way to start daemons on its bucket. */
async function withBucket(bench: Bench): Promise<(...args: string[]) => Promise<Daemon>> {
  const server = await startCeph(bench.newDirectory(), 8 * 1024 ** 3);
  await createBucket(server, "bench");
  return async (...args) => {
    const options = { directory: bench.newDirectory(), env: awsEnvironment(server) };
    const daemon = new Daemon({ ...options, args: ["--remote", "s3://bench/store", ...args] });
    await daemon.start();
    return daemon;
  };
}

const uploading: Row = {
  name: "upload",
  async run(bench) {
    const lun = ["--lun", `disk:${bench.settings.sizeBytes}`];
    const samples = { retrolun: [] as number[], "local only": [] as number[] };
    const cpuMicros = { retrolun: [] as number[], "local only": [] as number[] };
    const catchUpSeconds: number[] = [];
    const write = async (daemon: Daemon, side: keyof typeof samples): Promise<void> => {
      await bench.settle(daemon.service);
      const usedBefore = cpuSeconds(daemon.service.pid);
      const result = await timed(bench, daemon.uri("disk"), RANDOM_WRITE, 2);
      if (side === "retrolun") catchUpSeconds.push((await elapsedMs(() => daemon.call("sync"))) / 1000);
      await bench.settle(daemon.service);
      samples[side].push(rate(result));
      cpuMicros[side].push(((cpuSeconds(daemon.service.pid) - usedBefore) * 1e6) / result.operations);
      await bench.clear();
    };
    for (let round = 0; round < bench.settings.rounds; round++) {
      await write(await bench.startDaemon(lun), "local only");
      await write(await (await withBucket(bench))(...lun), "retrolun");
    }
    return [
      { title: "4 KiB random write, depth 32, uploading", unit: "op/s", samples, target: { atLeast: 0.7 } },
      { title: "The daemon's own CPU for that, until all is uploaded", unit: "µs/op", samples: cpuMicros },
      figure("Time for the bucket to catch up after that", "s", catchUpSeconds),
    ];
  },
};

const takingOver: Row = {
  name: "take-over",
  async run(bench) {
    const { sizeBytes, rounds } = bench.settings;
    const start = await withBucket(bench);
    const first = await start("--lun", `disk:${sizeBytes}`);
    await flushed(first.uri("disk"), { ...RANDOM_WRITE, size: sizeBytes });
    await first.call("sync");
    await first.kill();
    const seconds = await repeat(rounds, async () => {
      const startMs = performance.now();
      const daemon = await start("--take-over");
      const client = await NbdClient.connect(daemon.uri("disk"));
      await client.read(0, Buffer.alloc(4096));
      const endMs = performance.now();
      await client.close();
      await daemon.kill();
      return (endMs - startMs) / 1000;
    });
    return [figure("From an empty directory to the first read", "s", seconds, { atMost: 5 })];
  },
};

export const remote: Suite = { name: "remote", rows: [uploading, takingOver] };
