import type { GrowingSegment } from "./growing-segment.js";
import type { LogRecord } from "./record.js";
import { BLOCK_BYTES } from "./segment.js";

/** A batch's first record may be larger. */
const MAX_RECORD_BYTES = 64 * 1024;
const MAX_DATA_BYTES = 256 * 1024;
/** A write this large is written from the caller's buffer, which costs less than copying it. */
const BORROW_BYTES = 128 * 1024;

const NO_DATA = Buffer.alloc(0);

function grown(buffer: Buffer, neededBytes: number): Buffer {
  const larger = Buffer.allocUnsafeSlow(2 ** Math.ceil(Math.log2(neededBytes)));
  larger.set(buffer);
  return larger;
}

interface Waiters {
  promise: Promise<void>;
  resolve(): void;
  reject(error: unknown): void;
}

/** Consecutive records of one segment and their blocks, which go to the file together. Reused. */
export class Batch {
  segment!: GrowingSegment;
  firstAddress = 0;
  blockCount = 0;
  recordBytes = 0;
  lastSeq = 0;
  /** Takes no more records. */
  closed = false;
  private recordBuffer: Buffer = NO_DATA;
  private dataBuffer: Buffer = NO_DATA;
  private borrowed: Buffer | undefined;
  private waiters: Waiters | undefined;

  begin(segment: GrowingSegment, firstAddress: number): void {
    this.segment = segment;
    this.firstAddress = firstAddress;
    this.blockCount = this.recordBytes = 0;
    this.closed = false;
  }

  hasRoomFor(record: LogRecord): boolean {
    const dataBytes = record.blockCount * BLOCK_BYTES;
    return (
      !this.closed &&
      dataBytes < BORROW_BYTES &&
      this.blockCount * BLOCK_BYTES + dataBytes <= MAX_DATA_BYTES &&
      this.recordBytes + record.byteLength <= MAX_RECORD_BYTES
    );
  }

  add(record: LogRecord, content: Buffer | undefined): void {
    const { byteLength } = record;
    if (this.recordBytes + byteLength > this.recordBuffer.length) {
      this.recordBuffer = grown(this.recordBuffer, this.recordBytes + byteLength);
    }
    record.encode(this.recordBuffer, this.recordBytes, this.segment.segment.salt, content);
    if (record.blockCount * BLOCK_BYTES >= BORROW_BYTES) {
      this.borrowed = content;
      this.closed = true;
    } else if (record.blockCount > 0) {
      const neededBytes = (this.blockCount + record.blockCount) * BLOCK_BYTES;
      if (neededBytes > this.dataBuffer.length) this.dataBuffer = grown(this.dataBuffer, neededBytes);
      this.dataBuffer.set(content!, this.blockCount * BLOCK_BYTES);
    }
    this.recordBytes += byteLength;
    this.blockCount += record.blockCount;
    this.lastSeq = record.seq;
  }

  records(): Buffer {
    return this.recordBuffer.subarray(0, this.recordBytes);
  }

  data(): Buffer {
    return this.borrowed ?? this.dataBuffer.subarray(0, this.blockCount * BLOCK_BYTES);
  }

  /** One promise for everyone who waits for this batch. */
  written(): Promise<void> {
    if (!this.waiters) {
      const waiters = {} as Waiters;
      waiters.promise = new Promise((resolve, reject) => {
        waiters.resolve = resolve;
        waiters.reject = reject;
      });
      this.waiters = waiters;
    }
    return this.waiters.promise;
  }

  succeed(): void {
    this.waiters?.resolve();
    this.waiters = this.borrowed = undefined;
  }

  /** The batch stays readable, since maps already point into it, so it must stop using the caller's buffer. */
  fail(error: unknown): void {
    this.borrowed &&= Buffer.from(this.borrowed);
    this.waiters?.reject(error);
    this.waiters = undefined;
  }
}
