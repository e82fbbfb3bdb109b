import { join } from "node:path";
import { errorCode } from "../../protocol/errors.js";
import { ignore } from "../../protocol/tasks.js";
import type { Disk, DiskSpace } from "../disk/disk.js";

const MIB = 1024 * 1024;
export const MIN_STORE_BYTES = 32 * MIB;
const MAX_SEGMENT_BYTES = 64 * MIB;
/** Left free on the filesystem, for others. */
const MAX_RESERVE_BYTES = 128 * MIB;
const MAX_BALLAST_BYTES = 8 * MIB;
/** Writes stop this many segments short of the limit, which leaves the collector room to work in. */
const HEADROOM_SEGMENTS = 3;

/**
 * A file of zeroes, removed when something else has filled the filesystem, so that the store can still
 * finish its writes, record a delete and restart.
 */
export class Ballast {
  sizeBytes = 0;
  private readonly path: string;

  constructor(
    private readonly disk: Disk,
    directory: string,
  ) {
    this.path = join(directory, "ballast");
  }

  /** Resolves to whether there was one. */
  async release(): Promise<boolean> {
    const sizeBytes = await this.sizeOnDisk();
    await this.disk.remove(this.path);
    this.sizeBytes = 0;
    return sizeBytes > 0;
  }

  async restore(sizeBytes: number): Promise<void> {
    this.sizeBytes = await this.sizeOnDisk();
    if (this.sizeBytes >= sizeBytes) return;
    const file = await this.disk.open(this.path, "create");
    try {
      await file.write(Buffer.alloc(sizeBytes), 0);
      this.sizeBytes = sizeBytes;
    } finally {
      await file.close();
    }
  }

  private async sizeOnDisk(): Promise<number> {
    try {
      const file = await this.disk.open(this.path, "read");
      return await file.size().finally(() => file.close());
    } catch (error) {
      if (errorCode(error) === "ENOENT") return 0;
      throw error;
    }
  }
}

export interface BudgetOptions {
  readonly maxBytes: number;
  readonly ballast?: Ballast;
  space(): Promise<DiskSpace>;
  /** The segment size to use, given the one that suits the limit. */
  segmentBytes(suitedBytes: number): number;
  /** What the store's files hold, or soon will. */
  storedBytes(): number;
  /** The part of that which new segments will reuse. */
  spareBytes(): number;
}

/** How much the store may still write, by its cap and by what its filesystem has left. */
export class SpaceBudget {
  limitBytes = 0;
  segmentBytes = 0;
  /** Files that the collector is writing, or has yet to remove. */
  transientBytes = 0;
  /** What the store could reach if it took all of the filesystem. */
  private ceilingBytes = 0;

  constructor(private readonly options: BudgetOptions) {}

  get usedBytes(): number {
    return this.options.storedBytes() + (this.options.ballast?.sizeBytes ?? 0) + this.transientBytes;
  }

  /** What clients' data may fill. */
  get roomBytes(): number {
    return this.limitBytes - HEADROOM_SEGMENTS * this.segmentBytes;
  }

  get occupiedBytes(): number {
    return this.usedBytes - this.options.spareBytes();
  }

  hasRoomFor(byteCount: number): boolean {
    return this.occupiedBytes + byteCount <= this.roomBytes;
  }

  /** Trims and the collector's copies lead to free space, so they may use the headroom and the reserve. */
  hasRoomToFree(byteCount: number): boolean {
    const allowedBytes = Math.min(
      this.ceilingBytes,
      Math.max(this.options.maxBytes, this.occupiedBytes + this.segmentBytes),
    );
    return this.occupiedBytes + byteCount <= allowedBytes;
  }

  async refresh(restoresBallast = true): Promise<void> {
    const { maxBytes, ballast, space, segmentBytes } = this.options;
    const { totalBytes, freeBytes } = await space();
    this.ceilingBytes = this.usedBytes + freeBytes;
    this.limitBytes = Math.max(
      0,
      Math.min(maxBytes, this.ceilingBytes - Math.min(MAX_RESERVE_BYTES, totalBytes / 32)),
    );
    const suitedBytes = 2 ** Math.floor(Math.log2(Math.max(MIB, this.limitBytes / 32)));
    this.segmentBytes = segmentBytes(Math.min(MAX_SEGMENT_BYTES, suitedBytes));
    const ballastBytes = Math.min(MAX_BALLAST_BYTES, 2 * this.segmentBytes);
    if (restoresBallast && ballast?.sizeBytes === 0 && this.hasRoomFor(ballastBytes))
      await ballast.restore(ballastBytes).catch(ignore);
  }
}
