import type { Completion } from "../../../protocol/block-device.js";
import type { DeviceError } from "../../../protocol/errors.js";
import { ignore } from "../../../protocol/tasks.js";
import type { Clock } from "../../clock.js";
import type { Pacer } from "../../disk/pacer.js";
import { GroupCommit } from "./group-commit.js";
import { GrowingSegment, logSalt } from "./growing-segment.js";
import { type LogRecord, RecordType } from "./record.js";
import { BLOCK_BYTES, MAX_RECORD_AREA_BYTES, RECORDS_POSITION, roundUpToBlock } from "./segment.js";
import type { Segments } from "./segments.js";
import { WriteQueue, type WriteQueueOptions } from "./write-queue.js";

/** Enough to fill a segment with writes of one block. */
const RECORD_AREA_BYTES_PER_BLOCK = 64;

/** Where recovery starts to look for records that the catalog does not know of. */
export interface Tail {
  /** The segment that may have grown, or that comes next. */
  readonly start: number;
  /** The last record known to be durable. */
  readonly seq: number;
  /** New each time the store opens: nothing that an earlier run left beyond the end can pass. */
  readonly runSalt: number;
}

export interface LogOptions extends Omit<WriteQueueOptions, "commits"> {
  readonly tail: Tail;
  readonly clock: Clock;
  /** The size for the next segment. */
  segmentBlocks(): number;
  onFailure(failure: DeviceError): void;
}

/** The journal: appends records in one order, and reads blocks by address. */
export class Log {
  /** The last record appended. */
  seq: number;
  /** Since the store was opened. */
  appendedBytes = 0;
  readonly segments: Segments;
  readonly commits: GroupCommit;
  readonly queue: WriteQueue;
  private time = 0;
  private growing: GrowingSegment | undefined;
  private nextStart: number;

  constructor(private readonly options: LogOptions) {
    this.seq = options.tail.seq;
    this.nextStart = options.tail.start;
    this.segments = options.segments;
    this.commits = new GroupCommit(options.segments, this.seq, options.onFailure);
    this.queue = new WriteQueue({ ...options, commits: this.commits });
  }

  /** Never decreases: after the clock steps back, it stands still until the clock has caught up. */
  now(): number {
    return this.reachTime(this.options.clock.now());
  }

  reachTime(time: number): number {
    if (time > this.time) this.time = time;
    return this.time;
  }

  /** Gives the record the place in the order that it will have if it is appended next. */
  stamp(record: LogRecord): void {
    record.seq = record.type === RecordType.page ? this.seq : this.seq + 1;
    record.syncedSeq = this.commits.syncedSeq;
    record.time = this.now();
  }

  /** Takes a stamped record. `content` must stay unchanged until `written` completes. */
  append(record: LogRecord, content?: Buffer): void {
    if (this.commits.failure) throw this.commits.failure;
    const segment = this.growing?.hasRoomFor(record) ? this.growing : this.startSegment(record);
    segment.reserve(record);
    this.queue.add(segment, record, content);
    this.seq = record.seq;
    this.appendedBytes += record.blockCount * BLOCK_BYTES + record.byteLength;
  }

  /** Completes when everything appended so far would survive the death of this process. */
  written(): Completion {
    return this.queue.written();
  }

  /** Resolves when everything appended so far would survive a power cut. */
  async durable(): Promise<void> {
    await this.written();
    await this.commits.sync();
  }

  /** Reads consecutive addresses, unchecked. */
  readBlocks(address: number, target: Buffer, pacer: Pacer): Completion {
    const queued = this.queue.first;
    const bytesInFile = queued ? (queued.firstAddress - address) * BLOCK_BYTES : target.length;
    if (bytesInFile >= target.length)
      return this.segments.holding(address).readBlocks(address, target, pacer);
    this.queue.copyBlocks(address, target);
    return bytesInFile > 0 ? this.readBlocks(address, target.subarray(0, bytesInFile), pacer) : undefined;
  }

  /** Ends the current segment, so that it can be collected or uploaded. Returns where the next will start. */
  seal(): number {
    if (!this.growing) return this.nextStart;
    this.nextStart = this.growing.nextAddress + 1;
    this.queue.seal(this.growing);
    this.growing = undefined;
    return this.nextStart;
  }

  /** The tail as it will be once what has been written is synced. */
  writtenTail(): Tail {
    const start = (this.queue.first?.segment ?? this.growing)?.segment.start ?? this.nextStart;
    return { start, seq: this.commits.writtenSeq, runSalt: this.options.tail.runSalt };
  }

  async close(): Promise<void> {
    this.seal();
    await this.durable().catch(ignore);
    await this.queue.settled();
    await this.commits.settled();
    await this.queue.abandon();
    await this.segments.close();
  }

  private startSegment(first: LogRecord): GrowingSegment {
    const start = this.seal();
    // A record is never split, so a segment stretches to take its first one.
    const maxBlocks = Math.max(this.options.segmentBlocks(), first.blockCount);
    const usualAreaBytes = Math.min(maxBlocks * RECORD_AREA_BYTES_PER_BLOCK, MAX_RECORD_AREA_BYTES);
    const segment = {
      start,
      end: start,
      salt: logSalt(this.options.tail.runSalt, start),
      firstSeq: this.seq + 1,
      lastSeq: this.seq,
      recordBytes: 0,
      dataPosition: roundUpToBlock(Math.max(usualAreaBytes, RECORDS_POSITION + first.byteLength)),
      blockCount: 0,
    };
    this.growing = new GrowingSegment(segment, maxBlocks);
    return this.growing;
  }
}
