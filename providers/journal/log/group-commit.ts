import type { Completion } from "../../../protocol/block-device.js";
import { DeviceError, errorMessage } from "../../../protocol/errors.js";
import { ignore, SharedTask, settle } from "../../../protocol/tasks.js";
import type { GrowingSegment } from "./growing-segment.js";
import type { Segments } from "./segments.js";

const SMALL_SYNC_BYTES = 64 * 1024;
const SYNCS_IN_A_HABIT = 8;

/** Makes what was written durable. All who wait at one time share one fdatasync. */
export class GroupCommit {
  /** Written, and not yet known to be durable. */
  unsyncedBytes = 0;
  /** Once set, nothing more is written or promised until the store is opened again. */
  failure: DeviceError | undefined;
  private dirty: GrowingSegment[] = [];
  writtenSeq: number;
  private smallSyncs = 0;
  private batchesSinceFlush = 0;
  /** How many flushes in a row have each followed exactly one batch. */
  private loneFlushes = 0;
  private readonly task = new SharedTask(() => this.syncDirty());

  constructor(
    private readonly segments: Segments,
    public syncedSeq: number,
    private readonly onFailure: (failure: DeviceError) => void,
  ) {
    this.writtenSeq = syncedSeq;
  }

  /** Whether clients have lately been flushing after every few blocks. */
  get syncsAreSmall(): boolean {
    return this.smallSyncs >= SYNCS_IN_A_HABIT;
  }

  wrote(segment: GrowingSegment, lastSeq: number, byteCount: number): void {
    if (this.dirty.at(-1) !== segment) this.dirty.push(segment);
    this.writtenSeq = lastSeq;
    this.unsyncedBytes += byteCount;
    if (++this.batchesSinceFlush > 1) this.loneFlushes = 0;
    // The flush is as good as on its way, so the disk can work while the reply and the flush cross the socket.
    else if (this.loneFlushes >= SYNCS_IN_A_HABIT) this.task.run().catch(ignore);
    if (this.unsyncedBytes > 4 * SMALL_SYNC_BYTES) this.smallSyncs = 0;
  }

  /** As `sync`, for a client. */
  flush(): Completion {
    if (this.batchesSinceFlush === 1) this.loneFlushes++;
    this.batchesSinceFlush = 0;
    return this.sync();
  }

  /** Covers every batch that has been written. */
  sync(): Completion {
    if (this.failure) throw this.failure;
    return this.dirty.length > 0 ? this.task.run() : this.task.running;
  }

  /** The sync under way, or else a new one. */
  catchUp(): Completion {
    return this.task.running ?? this.sync();
  }

  fail(cause: unknown): DeviceError {
    const message = `the store stopped taking writes after an I/O error (${errorMessage(cause)}); mend the disk and restart`;
    return this.stop(new DeviceError("EIO", message, { cause }));
  }

  stop(failure: DeviceError): DeviceError {
    if (!this.failure) this.onFailure(failure);
    this.failure ??= failure;
    return this.failure;
  }

  settled(): Promise<void> {
    return this.task.settled();
  }

  private async syncDirty(): Promise<void> {
    if (this.failure) throw this.failure;
    const { dirty, writtenSeq, unsyncedBytes } = this;
    this.dirty = [];
    const syncs = dirty.map((segment) => segment.file!.sync());
    if (dirty.some((segment) => segment.nameIsUnsynced)) {
      for (const segment of dirty) segment.nameIsUnsynced = false;
      syncs.push(this.segments.disk.syncDirectory(this.segments.directory));
    }
    try {
      await (syncs.length === 1 ? syncs[0] : settle(syncs));
    } catch (error) {
      // The kernel may have dropped the pages, and would report a second try as a success.
      throw this.fail(error);
    }
    this.syncedSeq = writtenSeq;
    this.unsyncedBytes -= unsyncedBytes;
    this.smallSyncs = unsyncedBytes <= SMALL_SYNC_BYTES ? this.smallSyncs + 1 : 0;
  }
}
