import { randomBytes } from "node:crypto";
import { z } from "zod";
import type { Progress, TargetDevice } from "../provider.js";
import type { ImageDevice } from "./image-device.js";
import type { LunFiles } from "./lun-files.js";

export const copyRecord = z.object({
  setId: z.string(),
  name: z.string(),
  sizeBytes: z.int().nonnegative(),
  /** Why it is lost for good. */
  problem: z.string().optional(),
  /** The file that seems changed by another program. Only the user can know that just its time was. */
  suspectPath: z.string().optional(),
});
export type CopyRecord = z.infer<typeof copyRecord>;

export function problemOf({ problem, suspectPath }: CopyRecord): string | undefined {
  if (problem || !suspectPath) return problem;
  return `${suspectPath} was changed by another program; delete the snapshot, or trust it again if only the file's time changed`;
}

export const fileId = z.string().regex(/^[0-9a-f]{16}$/);
export const newFileId = (): string => randomBytes(8).toString("hex");

/** What snapshots and mirrors know of their LUN. */
export interface Original {
  readonly name: string;
  readonly device: ImageDevice;
  readonly files: LunFiles;
  warn(message: string): void;
}

/** One way of copying one attached LUN: the steps of `Provider`, for that LUN alone. */
export interface CopyMaker {
  /** Takes its place in line within the call, so that a later `discard` undoes it. */
  prepare(setId: string, name: string): Promise<void>;
  progress(setId: string): Progress;
  ready(setId: string): Promise<void>;
  commit(setId: string): void;
  finish(setId: string): Promise<void>;
  /** Does nothing if the set has nothing here. */
  discard(setId: string, why: "aborted" | "freed"): Promise<void>;
  /** The finished ones. */
  copies(): CopyRecord[];
  open(setId: string): TargetDevice;
}

/**
 * The unit in which changes are tracked. It grows with the square root of the size, which balances what a
 * small write has to copy against the memory for tracking: 4 KiB up to 256 MiB, 1 MiB above 4 TiB.
 */
export function blockBytesFor(sizeBytes: number): number {
  let blockBytes = 4096;
  while (blockBytes < 2 ** 20 && blockBytes ** 2 * 16 < sizeBytes) blockBytes *= 2;
  return blockBytes;
}
