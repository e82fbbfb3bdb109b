import { join } from "node:path";
import { DeviceError } from "../../../protocol/errors.js";
import { ignore, UnderWay } from "../../../protocol/tasks.js";
import type { Disk } from "../../disk/disk.js";
import { storeClosed } from "../errors.js";
import { type Segment, segmentBytes, segmentName } from "./segment.js";
import { type ReadableFile, SegmentFile } from "./segment-file.js";

/** An open pack keeps a table of up to 64 KiB, so this also bounds memory. */
const MAX_OPEN_FILES = 512;

/** The journal's files, in the order of both their addresses and their sequence numbers. */
export class Segments {
  totalBytes = 0;
  /** The part of that which only the bucket has. */
  evictedBytes = 0;
  openEvicted: ((segment: Segment) => Promise<ReadableFile>) | undefined;
  private readonly files: SegmentFile[] = [];
  private readonly open = new Set<SegmentFile>();
  private readonly closing = new UnderWay();
  private closed = false;

  constructor(
    readonly disk: Disk,
    readonly directory: string,
  ) {}

  pathOf(segment: Segment): string {
    return join(this.directory, segmentName(segment));
  }

  /** Those that start in the range. */
  between(startAddress: number, endAddress: number): SegmentFile[] {
    return this.files.slice(this.countBefore(startAddress), this.countBefore(endAddress));
  }

  at(start: number): SegmentFile | undefined {
    return this.between(start, start + 1)[0];
  }

  holding(address: number): SegmentFile {
    const file = this.files[this.countBefore(address + 1) - 1];
    if (file && address < file.segment.end) return file;
    throw new DeviceError("EIO", `no journal file holds block ${address}`);
  }

  /** The first that may have a record later than `seq`. */
  afterSeq(seq: number): SegmentFile | undefined {
    let low = 0;
    for (let high = this.files.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if (this.files[middle]!.segment.lastSeq <= seq) low = middle + 1;
      else high = middle;
    }
    return this.files[low];
  }

  add(segment: Segment, isLocal = true): void {
    const file = new SegmentFile(segment, isLocal, (opening) => this.openFile(opening));
    this.files.splice(this.countBefore(segment.start), 0, file);
    this.totalBytes += segmentBytes(segment);
    if (!isLocal) this.evictedBytes += segmentBytes(segment);
  }

  /** Removes the local copy of a file that is in the bucket. */
  async evict(file: SegmentFile): Promise<void> {
    file.isLocal = false;
    try {
      await this.closeFile(file);
      await this.disk.remove(this.pathOf(file.segment));
    } finally {
      // Only now is the space free. If the collector has removed the file meanwhile, this evens out its sum.
      this.evictedBytes += segmentBytes(file.segment);
    }
  }

  /** Forgets the file at once; the promise says when nothing reads it any more. */
  remove(file: SegmentFile): Promise<void> {
    this.files.splice(this.countBefore(file.segment.start), 1);
    this.totalBytes -= segmentBytes(file.segment);
    if (!file.isLocal) this.evictedBytes -= segmentBytes(file.segment);
    return this.closeFile(file);
  }

  async close(): Promise<void> {
    this.closed = true;
    for (const file of this.open) void this.closeFile(file);
    await this.closing.settled();
  }

  private countBefore(address: number): number {
    let low = 0;
    for (let high = this.files.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if (this.files[middle]!.segment.start < address) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  private async openFile(file: SegmentFile): Promise<ReadableFile> {
    if (this.closed) throw storeClosed();
    for (const other of this.open) {
      if (this.open.size < MAX_OPEN_FILES) break;
      this.open.delete(other);
      if (other.recentlyUsed || other === file) this.open.add(other);
      else void this.closeFile(other);
      other.recentlyUsed = false;
    }
    this.open.add(file);
    return file.isLocal ? this.disk.open(this.pathOf(file.segment), "read") : this.openEvicted!(file.segment);
  }

  private closeFile(file: SegmentFile): Promise<void> {
    this.open.delete(file);
    return this.closing.track(file.close().catch(ignore));
  }
}
