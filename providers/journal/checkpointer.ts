import type { Completion } from "../../protocol/block-device.js";
import { DeviceError, isOutOfSpace } from "../../protocol/errors.js";
import { ignore, SharedTask, Slicer } from "../../protocol/tasks.js";
import type { Catalog, Changes } from "./catalog/catalog.js";
import { HEAD_KEY, keys } from "./catalog/keys.js";
import { isOutOfFiles } from "./errors.js";
import type { Log, Tail } from "./log/log.js";
import type { State } from "./luns/state.js";
import type { Pages } from "./map/pages.js";
import { Root } from "./map/root.js";
import type { Moment } from "./types.js";

/** The catalog's row about itself. Its other rows are the state after record `seq`. */
export interface Head extends Moment {
  readonly nextLunId: number;
  readonly tail: Tail;
}

export interface CheckpointLimits {
  readonly records: number;
  readonly bytes: number;
}

/** Queries search the waiting changes one by one. */
const MAX_WAITING_CHANGES = 4096;
/** Writers wait once the log to replay is this many intervals long. */
const OVERDUE_INTERVALS = 4;

export interface CheckpointerOptions {
  readonly log: Log;
  readonly pages: Pages;
  readonly catalog: Catalog;
  readonly state: State;
  readonly limits: CheckpointLimits;
  freeSomeSpace(): Promise<boolean>;
}

/** Saves the maps and the catalog, which bounds both the replay after a crash and the unsaved pages. */
export class Checkpointer {
  /** Hears of each checkpoint once it is durable. With `sealedEnd`, the segments before that are complete. */
  onFiled: ((rows: Changes, head: Head, sealedEnd: number | undefined) => void) | undefined;
  /** What the last checkpoint had of `Log.appendedBytes`. */
  private coveredBytes = 0;
  private sealNext = false;
  private readonly task = new SharedTask(() => this.writeOrFail());

  constructor(
    private readonly options: CheckpointerOptions,
    /** As of the last checkpoint. */
    public head: Head,
  ) {}

  get hasWork(): boolean {
    const { log, catalog, pages } = this.options;
    return log.seq > this.head.seq || catalog.changeCount > 0 || pages.unsavedCount > 0;
  }

  /** A checkpoint of the state at the call, or a later one. With `seal`, no segment is left growing. */
  run(seal = false): Promise<void> {
    this.sealNext ||= seal;
    return this.task.run();
  }

  /** Starts a checkpoint if one is due, and returns it if writers must wait for it. */
  keepUp(): Completion {
    const { log, pages, catalog, limits } = this.options;
    const intervals = Math.max(
      (log.seq - this.head.seq) / limits.records,
      (log.appendedBytes - this.coveredBytes) / limits.bytes,
    );
    const unsavedShare = pages.unsavedCount / pages.capacity;
    if (intervals < 1 && unsavedShare < 0.5 && catalog.changeCount < MAX_WAITING_CHANGES) return undefined;
    if (!this.task.running) this.task.run().catch(ignore);
    return intervals >= OVERDUE_INTERVALS || unsavedShare >= 0.75 ? this.task.running : undefined;
  }

  settled(): Promise<void> {
    return this.task.settled();
  }

  private async writeOrFail(): Promise<void> {
    // Never inside the caller's turn, in which a change may be half made.
    await undefined;
    const { catalog, log } = this.options;
    for (;;) {
      const { number } = catalog.files.last;
      try {
        return await this.write();
      } catch (error) {
        // No file was added, so the next checkpoint can simply do this one's work too.
        const isHarmless =
          catalog.files.last.number === number && (isOutOfFiles(error) || error === log.queue.stall);
        if (isHarmless && !isOutOfSpace(error)) throw error;
        if (!isOutOfSpace(error)) throw log.commits.fail(error);
        if (!(await this.options.freeSomeSpace())) {
          throw new DeviceError("ENOSPC", "the store's filesystem is full; free some space on it", {
            cause: error,
          });
        }
      }
    }
  }

  private async write(): Promise<void> {
    const { log, pages, catalog, state } = this.options;
    const { seq, appendedBytes } = log;
    const head = { seq, time: log.now(), nextLunId: state.nextLunId };
    const { sealNext } = this;
    const { unsavedCount } = pages;
    state.fileLuns();
    const changes = catalog.takeChanges();
    pages.savingCount = unsavedCount;
    pages.unsavedCount = 0;
    this.sealNext = false;
    try {
      const slicer = new Slicer();
      const openRoots = [...state.openImages].map((image) => image.root);
      for (const root of [...rootsIn(changes), ...openRoots]) await pages.save(root, slicer);
      const sealedEnd = sealNext ? log.seal() : undefined;
      await log.written();
      const tail = log.writtenTail();
      const grown = log.segments.between(this.head.tail.start, Infinity).map((file) => ({ ...file.segment }));
      // The log first: the catalog must never name a block that a power cut could take.
      await log.commits.sync();
      const rows: Changes = new Map(changes).set(HEAD_KEY, { ...head, tail });
      for (const segment of grown) rows.set(keys.segment(segment.start), segment);
      await catalog.file(rows);
      this.head = { ...head, tail };
      this.coveredBytes = appendedBytes;
      state.releasedBlocks += unsavedCount;
      this.onFiled?.(rows, this.head, sealedEnd);
    } catch (error) {
      catalog.giveBack(changes);
      pages.unsavedCount += unsavedCount;
      this.sealNext ||= sealNext;
      throw error;
    } finally {
      pages.savingCount = 0;
    }
  }
}

function rootsIn(changes: Changes): Root[] {
  const rows = [...changes.values()] as ({ root?: unknown; span?: { root: unknown } } | null)[];
  return rows.flatMap((row) => [row?.root, row?.span?.root]).filter((root) => root instanceof Root);
}
