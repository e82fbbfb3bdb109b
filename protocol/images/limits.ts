import { overLimit } from "./refusals.js";

export const SECTOR_BYTES = 512;
export const MAX_CLUSTER_BYTES = 2 * 2 ** 20;
/** Images in one chain. */
export const MAX_CHAIN_IMAGES = 1000;
/** Images and their internal snapshots. */
export const MAX_LAYERS = 10_000;
/** Images and their extents. */
export const MAX_FILES = 8192;

export function checkDiskSize(path: string, sizeBytes: number): void {
  if (sizeBytes > 2 ** 50) throw overLimit(path, `a disk of ${sizeBytes} bytes is larger than 1 PiB`);
}

export function roundUp(value: number, unit: number): number {
  return Math.ceil(value / unit) * unit;
}
