import { NbdClient } from "../../../protocol/nbd/index.js";
import { awsEnvironment, createBucket } from "../../rigs/bucket.js";
import { type S3Server, startCeph } from "../../rigs/ceph.js";
import { Daemon } from "../../rigs/daemon.js";
import { startRelay } from "../../rigs/relay.js";
import type { Service } from "../../rigs/service.js";
import { cpuSeconds } from "../../rigs/usage.js";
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
  const services = [daemon.service, ...ceph];
  await bench.settle(daemon.service);
  const usedBefore = services.map(({ pid }) => cpuSeconds(pid));
  const result = await timed(bench, daemon.uri("disk"), RANDOM_WRITE, 2);
  const catchUpSeconds = ceph.length > 0 ? (await elapsedMs(() => daemon.call("sync"))) / 1000 : 0;
  await bench.settle(daemon.service);
  const [daemonSeconds, ...cephSeconds] = services.map(
    ({ pid }, index) => cpuSeconds(pid) - usedBefore[index]!,
  );
  await bench.clear();
  const perWrite = (seconds: number): number => (seconds * 1e6) / result.operations;
  return {
    rate: rate(result),
    catchUpSeconds,
    daemonCpu: perWrite(daemonSeconds!),
    cephCpu: perWrite(cephSeconds.reduce((sum, seconds) => sum + seconds, 0)),
    fioCpu: perWrite(result.cpuSeconds),
  };
}

async function writeUploading(bench: Bench, args: readonly string[]): Promise<WriteRun> {
  const server = await startBucket(bench);
  return write(bench, await startUploader(bench, server, args), server.services);
}

/** The daemon does all its work, and Ceph next to none: as near as one machine gets to a bucket on another. */
async function writeDiscarding(bench: Bench, args: readonly string[]): Promise<WriteRun> {
  const server = await startBucket(bench);
  const { endpoint, close } = await startRelay(server.endpoint, ({ method, url }) =>
    method === "PUT" && url?.includes("/segments/") ? 200 : undefined,
  );
  try {
    return await write(bench, await startUploader(bench, { ...server, endpoint }, args), server.services);
  } finally {
    close();
  }
}

const uploading: Row = {
  name: "upload",
  async run(bench) {
    const lun = ["--lun", `disk:${bench.settings.sizeBytes}`];
    const rounds = await repeat(bench.settings.rounds, async () => ({
      local: await write(bench, await bench.startDaemon(lun)),
      uploading: await writeUploading(bench, lun),
      discarding: await writeDiscarding(bench, lun),
    }));
    const pick = (side: keyof (typeof rounds)[0], field: keyof WriteRun): number[] =>
      rounds.map((round) => round[side][field]);
    const compare = (
      title: string,
      unit: string,
      side: "uploading" | "discarding",
      field: keyof WriteRun,
    ): Measurement => ({
      title,
      unit,
      samples: { retrolun: pick(side, field), "local only": pick("local", field) },
    });
    return [
      {
        ...compare("4 KiB random write, depth 32, uploading", "op/s", "uploading", "rate"),
        target: { atLeast: 0.7 },
      },
      compare("The daemon's CPU for that", "µs/op", "uploading", "daemonCpu"),
      compare("fio's CPU for that", "µs/op", "uploading", "fioCpu"),
      figure("Ceph's CPU for that", "µs/op", pick("uploading", "cephCpu")),
      figure("Time for the bucket to catch up after that", "s", pick("uploading", "catchUpSeconds")),
      compare("The same writes, with segments discarded on arrival", "op/s", "discarding", "rate"),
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
