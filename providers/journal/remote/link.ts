import type { Completion } from "../../../protocol/block-device.js";
import type { Segment } from "../log/segment.js";
import type { RemoteStatus } from "../types.js";

export const DEFAULT_INTERVAL_MS = 5000;

/** A store's side of its bucket, as the writer or as a reader. */
export interface Link {
  status(): RemoteStatus;
  /** Call several times an interval. */
  tick(): void;
  sync(signal?: AbortSignal): Promise<void>;
  /** As `CheckedBlocks.mend`. */
  mend(addresses: number[], failure: unknown): Promise<boolean>;
  /** As `Uploads`. */
  needs(segment: Segment): boolean;
  admit(byteCount: number, ownBytes?: number): Completion;
  readStored(segment: Segment, target: Buffer, position: number): Promise<void> | undefined;
  settled(): Promise<void>;
}
