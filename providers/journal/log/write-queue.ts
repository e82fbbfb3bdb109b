import type { Completion } from "../../../protocol/block-device.js";
import { DeviceError, errorMessage, isOutOfSpace } from "../../../protocol/errors.js";
import { ignore, UnderWay } from "../../../protocol/tasks.js";
import { Pacer, WRITE_ALLOWANCE_MS } from "../../disk/pacer.js";
import { isOutOfFiles } from "../errors.js";
import { Batch } from "./batch.js";
import type { GroupCommit } from "./group-commit.js";
import type { GrowingSegment } from "./growing-segment.js";
import type { LogRecord } from "./record.js";
import { BLOCK_BYTES } from "./segment.js";
import type { Segments } from "./segments.js";
import type { Spares } from "./spares.js";

/** Larger batches go to the thread pool, where the kernel's copy overlaps with receiving the next. */
const MAX_INLINE_BYTES = 256 * 1024;
const MAX_IDLE_BATCHES = 8;

export interface WriteQueueOptions {
  readonly storeId: string;
  readonly segments: Segments;
  readonly spares: Spares;
  readonly commits: GroupCommit;
  /** The filesystem is full. Resolves to whether some space was made. */
  freeSomeSpace(): Promise<boolean>;
}

/** Appended records on their way to the files, in order. Those of one turn of the event loop go together. */
export class WriteQueue {
  /** Set while the filesystem refuses the first batch. The queue is kept, and tried again by `written`. */
  stall: DeviceError | undefined;
  queuedBytes = 0;
  private readonly batches: Batch[] = [];
  private readonly idleBatches: Batch[] = [];
  private readonly pacer = new Pacer(WRITE_ALLOWANCE_MS);
  private readonly background = new UnderWay();
  private draining = false;

  constructor(private readonly options: WriteQueueOptions) {}

  /** The oldest batch that has not reached its file. */
  get first(): Batch | undefined {
    return this.batches[0];
  }

  add(segment: GrowingSegment, record: LogRecord, content: Buffer | undefined): void {
    let batch = this.batches.at(-1);
    if (batch?.segment !== segment || !batch.hasRoomFor(record)) {
      batch = this.idleBatches.pop() ?? new Batch();
      batch.begin(segment, record.address);
      segment.unwrittenBatches++;
      this.batches.push(batch);
    }
    batch.add(record, content);
    this.queuedBytes += record.blockCount * BLOCK_BYTES;
    this.schedule();
  }

  /** Completes when everything appended so far is in the page cache. */
  written(): Completion {
    const last = this.batches.at(-1);
    if (!last) return undefined;
    if (this.options.commits.failure) throw this.options.commits.failure;
    this.schedule();
    return last.written();
  }

  /** Copies those of the wanted blocks that are still here. */
  copyBlocks(address: number, target: Buffer): void {
    for (const batch of this.batches) {
      const startByte = (address - batch.firstAddress) * BLOCK_BYTES;
      if (startByte + target.length <= 0 || startByte >= batch.blockCount * BLOCK_BYTES) continue;
      batch.data().copy(target, Math.max(0, -startByte), Math.max(0, startByte));
    }
  }

  seal(segment: GrowingSegment): void {
    segment.sealed = true;
    if (segment.unwrittenBatches === 0) this.background.track(this.retire(segment));
  }

  /** Resolves when the writes under way have ended and finished segments are closed. */
  settled(): Promise<void> {
    return this.background.settled();
  }

  /** Closes the files of what could not be written. */
  async abandon(): Promise<void> {
    for (const segment of new Set(this.batches.map((batch) => batch.segment))) await segment.file?.close();
  }

  private schedule(): void {
    if (this.draining) return;
    this.draining = true;
    process.nextTick(this.drain);
  }

  private readonly drain = (): void => {
    const { commits } = this.options;
    for (let batch = this.batches[0]; batch; batch = this.batches[0]) {
      batch.closed = true;
      if (commits.failure || !this.writeInline(batch)) {
        this.background.track(this.writeInBackground(batch));
        return;
      }
      this.finish(batch);
    }
    this.draining = false;
  };

  private writeInline(batch: Batch): boolean {
    const dataBytes = batch.blockCount * BLOCK_BYTES;
    if (!batch.segment.file || dataBytes > MAX_INLINE_BYTES) return false;
    const startedAt = this.pacer.startInline();
    if (startedAt === undefined) return false;
    let aheadBytes = 0;
    try {
      if (this.options.commits.syncsAreSmall) aheadBytes = batch.segment.prewriteNow(dataBytes);
      batch.segment.writeNow(batch.records(), batch.data());
    } catch (error) {
      if (!isOutOfSpace(error)) this.options.commits.fail(error);
      return false;
    }
    this.pacer.finished(startedAt, dataBytes + 2 * aheadBytes);
    return true;
  }

  private async writeInBackground(batch: Batch): Promise<void> {
    const { segments, spares, storeId, commits, freeSomeSpace } = this.options;
    for (let firstTry = true; ; firstTry = false) {
      try {
        if (commits.failure) throw commits.failure;
        if (!batch.segment.file) await batch.segment.create(segments, spares, storeId);
        await batch.segment.write(batch.records(), batch.data(), this.pacer);
        break;
      } catch (error) {
        if (isOutOfFiles(error)) {
          this.stall = new DeviceError("EIO", `cannot start a journal file for now: ${errorMessage(error)}`);
          return this.giveUp(this.stall);
        }
        if (!isOutOfSpace(error)) return this.giveUp(commits.fail(error));
        if ((await freeSomeSpace().catch(ignore)) || firstTry) continue;
        this.stall = new DeviceError("ENOSPC", "the store's filesystem is full; free some space on it");
        return this.giveUp(this.stall);
      }
    }
    this.finish(batch);
    this.drain();
  }

  private giveUp(error: DeviceError): void {
    for (const batch of this.batches) batch.fail(error);
    this.draining = false;
  }

  private finish(batch: Batch): void {
    const { segment: growing, blockCount, recordBytes, lastSeq } = batch;
    const { segment } = growing;
    segment.blockCount += blockCount;
    segment.end += blockCount;
    segment.recordBytes += recordBytes;
    segment.lastSeq = lastSeq;
    this.options.segments.totalBytes += blockCount * BLOCK_BYTES;
    this.options.commits.wrote(growing, lastSeq, blockCount * BLOCK_BYTES + recordBytes);
    this.queuedBytes -= blockCount * BLOCK_BYTES;
    this.stall = undefined;
    this.batches.shift();
    batch.succeed();
    if (this.idleBatches.length < MAX_IDLE_BATCHES) this.idleBatches.push(batch);
    if (--growing.unwrittenBatches === 0 && growing.sealed) this.background.track(this.retire(growing));
  }

  /** Syncing each full segment keeps the disk busy, and flushes short, while clients go on writing. */
  private async retire(segment: GrowingSegment): Promise<void> {
    try {
      await this.options.commits.sync();
    } catch {
      // The failure is on record, and every later flush reports it.
      await this.options.commits.settled();
    }
    await segment.close().catch(ignore);
  }
}
