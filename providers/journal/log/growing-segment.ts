import { crc32 } from "node:zlib";
import type { DiskFile } from "../../disk/disk.js";
import type { Pacer } from "../../disk/pacer.js";
import { encodeFileHeader } from "../file-header.js";
import { ZERO_BLOCK } from "./checksum.js";
import type { LogRecord } from "./record.js";
import {
  BLOCK_BYTES,
  RECORDS_POSITION,
  roundUpToBlock,
  type Segment,
  segmentBytes,
  sortable,
} from "./segment.js";
import type { Segments } from "./segments.js";
import type { Spares } from "./spares.js";

/** The records for this much fit in one block. */
const PREWRITE_BYTES = 256 * 1024;

/** Derived, not stored, so that recovery can still recognise records when a file's header is damaged. */
export function logSalt(runSalt: number, start: number): number {
  return crc32(sortable(start), runSalt);
}

/** A log segment that is being appended to. `segment` describes what has reached the file. */
export class GrowingSegment {
  file: DiskFile | undefined;
  /** Created or renamed since the last sync of its directory. */
  nameIsUnsynced = true;
  /** Takes no more records. */
  sealed = false;
  unwrittenBatches = 0;
  /** The address for the next block that is appended. */
  nextAddress: number;
  private appendedRecordBytes = 0;
  private fileBytes = 0;

  constructor(
    readonly segment: Segment,
    private readonly maxBlocks: number,
  ) {
    this.nextAddress = segment.start;
  }

  hasRoomFor(record: LogRecord): boolean {
    return (
      this.nextAddress - this.segment.start + record.blockCount <= this.maxBlocks &&
      RECORDS_POSITION + this.appendedRecordBytes + record.byteLength <= this.segment.dataPosition
    );
  }

  reserve(record: LogRecord): void {
    record.address = this.nextAddress;
    this.nextAddress += record.blockCount;
    this.appendedRecordBytes += record.byteLength;
  }

  async create(segments: Segments, spares: Spares, storeId: string): Promise<void> {
    const { disk } = segments;
    const path = segments.pathOf(this.segment);
    const spare = spares.take();
    if (spare) await disk.rename(spare.path, path);
    const file = await disk.open(path, spare ? "write" : "create");
    try {
      await file.write(
        encodeFileHeader("RLUN-LOG", { ...this.segment, storeId, number: this.segment.start }),
        0,
      );
    } catch (error) {
      await file.close();
      throw error;
    }
    this.fileBytes = spare?.sizeBytes ?? 0;
    this.file = file;
    segments.add(this.segment);
  }

  /**
   * Writes zeroes ahead if the next batch would grow the file, so that the many small syncs to come need no
   * commit of the filesystem's journal. Returns how many bytes.
   */
  prewriteNow(dataBytes: number): number {
    const { dataPosition, recordBytes } = this.segment;
    const neededBytes = segmentBytes(this.segment) + dataBytes;
    if (neededBytes <= this.fileBytes) return 0;
    const endBytes = Math.min(neededBytes + PREWRITE_BYTES, dataPosition + this.maxBlocks * BLOCK_BYTES);
    const recordsEnd = roundUpToBlock(RECORDS_POSITION + recordBytes);
    if (recordsEnd < dataPosition) this.file!.writeNow(ZERO_BLOCK, recordsEnd);
    // A block at a time: the kernel makes cache pages as large as the write, and syncs walk all of each.
    for (let position = neededBytes; position < endBytes; position += BLOCK_BYTES) {
      this.file!.writeNow(ZERO_BLOCK, position);
    }
    this.fileBytes = endBytes;
    return endBytes - neededBytes;
  }

  writeNow(records: Buffer, data: Buffer): void {
    if (data.length > 0) this.file!.writeNow(data, segmentBytes(this.segment));
    this.file!.writeNow(records, RECORDS_POSITION + this.segment.recordBytes);
  }

  /** One after the other: side by side, the second would spin on the file's lock. */
  async write(records: Buffer, data: Buffer, pacer: Pacer): Promise<void> {
    const position = RECORDS_POSITION + this.segment.recordBytes;
    // The records are small, and a second trip to the thread pool would leave the disk idle meanwhile.
    const startedAt = pacer.startInline();
    if (startedAt === undefined) {
      await this.file!.write(records, position);
    } else {
      this.file!.writeNow(records, position);
      pacer.finished(startedAt, records.length);
    }
    if (data.length > 0) await this.file!.write(data, segmentBytes(this.segment));
  }

  /** Gives back what was recycled or prewritten and not used. */
  async close(): Promise<void> {
    try {
      if (this.fileBytes > segmentBytes(this.segment)) await this.file?.truncate(segmentBytes(this.segment));
    } finally {
      await this.file?.close();
    }
  }
}
