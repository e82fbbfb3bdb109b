import { NbdClient } from "../../../protocol/nbd/index.js";
import { awsEnvironment, createBucket } from "../../rigs/bucket.js";
import { type S3Server, startCeph } from "../../rigs/ceph.js";
import { Daemon } from "../../rigs/daemon.js";
import type { Service } from "../../rigs/service.js";
import { cpuSeconds, totalCpuSeconds } from "../../rigs/usage.js";
import type { Bench } from "../bench.js";
import { flushed, RANDOM_WRITE, rate, timed } from "../loads.js";
import { figure, GIB, type Measurement, type Row, type Suite } from "../row.js";
import { elapsedMs, repeat } from "../statistics.js";

const BUCKET_BYTES = 8 * GIB;

async function startBucket(bench: Bench): Promise<S3Server> {
  const server = await startCeph(bench.newDirectory(), BUCKET_BYTES);
  await createBucket(server, "bench");
  return server;
}

async function startUploader(bench: Bench, server: S3Server, args: readonly string[]): Promise<Daemon> {
  const options = { directory: bench.newDirectory(), env: awsEnvironment(server) };
  const daemon = new Daemon({ ...options, args: ["--remote", "s3://bench/store", ...args] });
  await daemon.start();
  return daemon;
}

/** CPU times are in microseconds for each write, and count until all is uploaded. */
interface WriteRun {
  readonly rate: number;
  readonly catchUpSeconds: number;
  readonly daemonCpu: number;
  readonly cephCpu: number;
  readonly fioCpu: number;
}

async function write(bench: Bench, daemon: Daemon, ceph: readonly Service[] = []): Promise<WriteRun> {
  await bench.settle(daemon.service);
  const [daemonBefore, cephBefore] = [cpuSeconds(daemon.service.pid), totalCpuSeconds(ceph)];
  const result = await timed(bench, daemon.uri("disk"), RANDOM_WRITE, 2);
  const catchUpSeconds = ceph.length > 0 ? (await elapsedMs(() => daemon.call("sync"))) / 1000 : 0;
  await bench.settle(daemon.service);
  const daemonSeconds = cpuSeconds(daemon.service.pid) - daemonBefore;
  const cephSeconds = totalCpuSeconds(ceph) - cephBefore;
  await bench.clear();
  const perWrite = (seconds: number): number => (seconds * 1e6) / result.operations;
  return {
    rate: rate(result),
    catchUpSeconds,
    daemonCpu: perWrite(daemonSeconds),
    cephCpu: perWrite(cephSeconds),
    fioCpu: perWrite(result.clientCpuSeconds),
  };
}

const uploading: Row = {
  name: "upload",
  async run(bench) {
    const lun = ["--lun", `disk:${bench.settings.sizeBytes}`];
    const local: WriteRun[] = [];
    const uploaded: WriteRun[] = [];
    for (let round = 0; round < bench.settings.rounds; round++) {
      local.push(await write(bench, await bench.startDaemon(lun)));
      const server = await startBucket(bench);
      uploaded.push(await write(bench, await startUploader(bench, server, lun), server.services));
    }
    const pick = (runs: WriteRun[], field: keyof WriteRun): number[] => runs.map((run) => run[field]);
    const compare = (title: string, unit: string, field: keyof WriteRun): Measurement => ({
      title,
      unit,
      samples: { retrolun: pick(uploaded, field), "local only": pick(local, field) },
    });
    return [
      { ...compare("4 KiB random write, depth 32, uploading", "op/s", "rate"), target: { atLeast: 0.7 } },
      compare("The daemon's CPU for that", "µs/op", "daemonCpu"),
      compare("fio's CPU for that", "µs/op", "fioCpu"),
      figure("Ceph's CPU for that", "µs/op", pick(uploaded, "cephCpu")),
      figure("Time for the bucket to catch up after that", "s", pick(uploaded, "catchUpSeconds")),
    ];
  },
};

const takingOver: Row = {
  name: "take-over",
  async run(bench) {
    const { sizeBytes, rounds } = bench.settings;
    const server = await startBucket(bench);
    const first = await startUploader(bench, server, ["--lun", `disk:${sizeBytes}`]);
    await flushed(first.uri("disk"), { ...RANDOM_WRITE, size: sizeBytes });
    await first.call("sync");
    await first.kill();
    const seconds = await repeat(rounds, async () => {
      const startMs = performance.now();
      const daemon = await startUploader(bench, server, ["--take-over"]);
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
