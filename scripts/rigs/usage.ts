/** What a process or a directory uses, as Linux reports it. */
import { readFileSync } from "node:fs";
import { execa } from "execa";

const TICKS_PER_SECOND = 100;

function field(pid: number, file: string, name: string): number {
  const value = new RegExp(`^${name}:\\s*(\\d+)`, "m").exec(readFileSync(`/proc/${pid}/${file}`, "utf8"));
  if (!value) throw new Error(`/proc/${pid}/${file} has no ${name}`);
  return Number(value[1]);
}

export function peakResidentBytes(pid: number): number {
  return field(pid, "status", "VmHWM") * 1024;
}

/** Sent to the disk, or dirtied and bound for it. */
export function diskWrittenBytes(pid: number): number {
  return field(pid, "io", "write_bytes");
}

/** User and system time of all its threads. */
export function cpuSeconds(pid: number): number {
  const stat = readFileSync(`/proc/${pid}/stat`, "utf8");
  const fields = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
  return (Number(fields[11]) + Number(fields[12])) / TICKS_PER_SECOND;
}

export function totalCpuSeconds(processes: readonly { readonly pid: number }[]): number {
  return processes.reduce((sum, { pid }) => sum + cpuSeconds(pid), 0);
}

export async function directoryBytes(directory: string): Promise<number> {
  // du fails when a file vanishes under it, but still prints the total.
  const { stdout, stderr } = await execa("du", ["-s", "--block-size=1", directory], { reject: false });
  if (!stdout) throw new Error(stderr);
  return Number.parseInt(stdout, 10);
}
