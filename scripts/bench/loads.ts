import { execa } from "execa";
import { NbdClient } from "../../protocol/nbd/index.js";
import { type FioJob, type FioResult, fio } from "../rigs/fio.js";
import type { Bench } from "./bench.js";
import { elapsedMs } from "./statistics.js";

export const RANDOM_READ: FioJob = { rw: "randread", bs: "4k", iodepth: 32 };
export const RANDOM_WRITE: FioJob = { rw: "randwrite", bs: "4k", iodepth: 32 };
export const LARGE_READ: FioJob = { rw: "read", bs: "1M", iodepth: 8 };
export const LARGE_WRITE: FioJob = { rw: "write", bs: "1M", iodepth: 8 };

/** Runs the job over the data set for `--seconds`, or a multiple of it. */
export function timed({ settings }: Bench, uri: string, job: FioJob, multiple = 1): Promise<FioResult> {
  const runtime = `${Math.round(settings.seconds * multiple * 1000)}ms`;
  return fio(uri, { size: settings.sizeBytes, time_based: 1, runtime, ...job });
}

/** Runs the job once and flushes. The time includes the flush. */
export async function flushed(uri: string, job: FioJob): Promise<FioResult> {
  const client = await NbdClient.connect(uri);
  try {
    const result = await fio(uri, job);
    return { ...result, seconds: result.seconds + (await elapsedMs(() => client.flush())) / 1000 };
  } finally {
    await client.close();
  }
}

export function fill(uri: string, sizeBytes: number): Promise<FioResult> {
  return flushed(uri, { ...LARGE_WRITE, size: sizeBytes });
}

export function rate({ operations, seconds }: Pick<FioResult, "operations" | "seconds">): number {
  return operations / seconds;
}

/** Drops these files, and no others, from the page cache. They must be synced. */
export async function evict(directory: string): Promise<void> {
  const drop = ["dd", "if={}", "iflag=nocache", "count=0", "status=none"];
  await execa("find", [directory, "-type", "f", "-exec", ...drop, ";"]);
}
