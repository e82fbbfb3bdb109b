import { execa } from "execa";

/** fio's options by name; `true` is a flag. */
export type FioJob = Readonly<Record<string, string | number | true>>;

export interface FioResult {
  readonly operations: number;
  readonly writtenBytes: number;
  readonly seconds: number;
  /** The worse of reads and writes. */
  readonly p99Microseconds: number;
  readonly clientCpuSeconds: number;
}

interface Direction {
  readonly total_ios: number;
  readonly io_bytes: number;
  readonly runtime: number;
  readonly clat_ns: { readonly percentile?: Record<string, number> };
}

interface Report {
  readonly read: Direction;
  readonly write: Direction;
  readonly error: number;
  /** In milliseconds, summed over the threads. */
  readonly job_runtime: number;
  /** Percentages of that. */
  readonly usr_cpu: number;
  readonly sys_cpu: number;
}

export function fioArguments(uri: string, job: FioJob): string[] {
  const fixed = {
    name: "job",
    ioengine: "nbd",
    uri,
    thread: true,
    group_reporting: true,
    verify_state_save: 0,
  };
  return Object.entries({ ...fixed, ...job }).map(([key, value]) =>
    value === true ? `--${key}` : `--${key}=${value}`,
  );
}

/** Runs one job with fio's nbd engine. An I/O error or a failed verification rejects. */
export async function fio(uri: string, job: FioJob): Promise<FioResult> {
  const { stdout, stderr } = await execa("fio", ["--output-format=json", ...fioArguments(uri, job)]);
  // The engine prints a line of text first.
  const report: Report = JSON.parse(stdout.slice(stdout.indexOf("{"))).jobs[0];
  const { read, write, error } = report;
  const operations = read.total_ios + write.total_ios;
  if (error !== 0 || operations === 0) throw new Error(`fio failed on ${uri} (error ${error}): ${stderr}`);
  const p99 = (direction: Direction): number => direction.clat_ns.percentile?.["99.000000"] ?? 0;
  return {
    operations,
    writtenBytes: write.io_bytes,
    seconds: Math.max(read.runtime, write.runtime, 1) / 1000,
    p99Microseconds: Math.max(p99(read), p99(write)) / 1000,
    clientCpuSeconds: ((report.usr_cpu + report.sys_cpu) / 100) * (report.job_runtime / 1000),
  };
}
