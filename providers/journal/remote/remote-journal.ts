import { setTimeout as sleep } from "node:timers/promises";
import type { Completion } from "../../../protocol/block-device.js";
import { DeviceError, errorMessage, RetrolunError } from "../../../protocol/errors.js";
import { ignore, SharedTask, Turns, unlessAborted } from "../../../protocol/tasks.js";
import type { Catalog } from "../catalog/catalog.js";
import type { Checkpointer } from "../checkpointer.js";
import { storeClosed, Unreachable } from "../errors.js";
import type { Log } from "../log/log.js";
import { BLOCK_BYTES, type Segment } from "../log/segment.js";
import type { SegmentFile } from "../log/segment-file.js";
import type { SpaceBudget } from "../space-budget.js";
import type { RemoteStatus, StoreEvent } from "../types.js";
import { type Bucket, objectKeys } from "./bucket.js";
import type { Binding } from "./claim.js";
import type { Fetcher } from "./fetcher.js";
import type { Link } from "./link.js";
import { Publisher } from "./publisher.js";

/** A publication takes time too, so it starts this far into the interval. */
const INTERVAL_SHARE = 0.6;
const BACKLOG_SEGMENTS = 4;
/** Uploaded files are evicted from here on, so that writers seldom have to wait for it. */
const EVICTION_SHARE = 0.75;
const FIRST_RETRY_MS = 250;
const LONGEST_RETRY_MS = 5000;
/** How long a write waits for room in the cache while nothing goes up. */
const ROOM_PATIENCE_MS = 20_000;
const ROOM_POLL_MS = 20;

export interface RemoteJournalOptions {
  readonly bucket: Bucket;
  readonly fetcher: Fetcher;
  readonly binding: Binding | undefined;
  readonly intervalMs: number;
  readonly log: Log;
  readonly catalog: Catalog;
  readonly checkpointer: Checkpointer;
  /** For the local directory alone. */
  readonly cacheBudget: SpaceBudget;
  readonly closing: AbortSignal;
  onEvent(event: StoreEvent): void;
}

/** A writer's side of a bucket: when to publish, what to evict, and how far the bucket lags. */
export class RemoteJournal implements Link {
  private readonly publisher: Publisher;
  private readonly requests = new Turns();
  private readonly publishing = new SharedTask(() => this.requests.run(() => this.publish()));
  private readonly evicting = new SharedTask(() => this.evictUploaded());
  private failure: unknown;
  private retry = { atMs: 0, delayMs: FIRST_RETRY_MS };
  private dirtySinceMs: number | undefined;
  private checkedAtMs = performance.now();
  private progressAtMs = 0;
  private waitingSinceMs: number | undefined;
  private cutBytes = 0;

  constructor(private readonly options: RemoteJournalOptions) {
    const { log, onEvent } = options;
    this.publisher = new Publisher({
      ...options,
      segments: log.segments,
      warn: (message) => onEvent({ level: "error", message }),
      onUploaded: () => {
        this.progressAtMs = performance.now();
        return this.evicting.run();
      },
    });
  }

  private get isBehind(): boolean {
    return (this.publisher.published?.seq ?? -1) < this.options.log.seq;
  }

  status(): RemoteStatus {
    const { bucket, log, cacheBudget } = this.options;
    const publishedSeq = this.publisher.published?.seq ?? 0;
    const later = this.isBehind
      ? log.segments.between(log.segments.afterSeq(publishedSeq)?.segment.start ?? Infinity, Infinity)
      : [];
    const laterBytes = later.reduce(
      (sum, { segment }) => sum + segment.blockCount * BLOCK_BYTES + segment.recordBytes,
      0,
    );
    return {
      location: bucket.storage.location,
      role: this.isFenced ? "fenced" : "writer",
      publishedSeq,
      lagBytes: laterBytes + log.queue.queuedBytes,
      lagMs: this.isBehind ? Math.round(performance.now() - (this.dirtySinceMs ?? performance.now())) : 0,
      localBytes: cacheBudget.usedBytes,
      localLimitBytes: Math.floor(cacheBudget.limitBytes),
      ...(this.failure !== undefined && { error: errorMessage(this.failure) }),
    };
  }

  readStored(segment: Segment, target: Buffer, position: number): Promise<void> | undefined {
    if (!this.publisher.has(segment)) return undefined;
    return this.options.fetcher.readChecked(objectKeys.segment(segment), target, position);
  }

  needs(segment: Segment): boolean {
    return this.publisher.needs(segment);
  }

  tick(): void {
    const { log, intervalMs, cacheBudget } = this.options;
    const now = performance.now();
    const isDirty = this.isBehind || this.publisher.hasDrops;
    this.dirtySinceMs = isDirty ? (this.dirtySinceMs ?? now) : undefined;
    if (this.requests.count > 0 || now < this.retry.atMs || log.commits.failure) return;
    const hasBacklog = log.appendedBytes - this.cutBytes >= BACKLOG_SEGMENTS * cacheBudget.segmentBytes;
    if (hasBacklog || (isDirty && now - this.dirtySinceMs! >= INTERVAL_SHARE * intervalMs)) {
      this.publishing.run().catch(ignore);
    } else if (now - this.checkedAtMs >= intervalMs) {
      void this.checkClaim();
    }
  }

  /** Resolves when the bucket has everything appended before the call. Outlasts an endpoint that is down. */
  async sync(signal?: AbortSignal): Promise<void> {
    const { log, closing } = this.options;
    const { seq } = log;
    const stop = signal ? AbortSignal.any([closing, signal]) : closing;
    for (let isDone = !this.isBehind && !this.publisher.hasDrops && !this.publishing.running; !isDone; ) {
      try {
        await unlessAborted(this.publishing.run(), stop, new Error("no answer yet"));
        isDone = true;
      } catch (error) {
        if (log.commits.failure) throw this.isFenced ? this.failure : log.commits.failure;
        if (closing.aborted) throw storeClosed();
        isDone = (this.publisher.published?.seq ?? -1) >= seq;
        if (isDone) break;
        if (stop.aborted)
          throw new DeviceError(
            "EIO",
            `the bucket did not take the data in time: ${errorMessage(this.failure ?? error)}`,
          );
        await sleep(this.retry.delayMs, undefined, { signal: stop }).catch(ignore);
      }
    }
  }

  /** As `DeviceHost.admit`, for the local directory. What is not `ownBytes` a checkpoint would take away. */
  admit(byteCount: number, ownBytes = byteCount): Completion {
    if (!this.options.cacheBudget.hasRoomFor(byteCount)) return this.waitForRoom(byteCount, ownBytes);
    this.waitingSinceMs = undefined;
    return undefined;
  }

  async mend(addresses: number[], failure: unknown): Promise<boolean> {
    if (failure instanceof Unreachable || this.options.closing.aborted) return false;
    const files = new Set(addresses.map((address) => this.options.log.segments.holding(address)));
    return (await Promise.all([...files].map((file) => this.dropCopy(file)))).some(Boolean);
  }

  /** Gives up a local copy that has failed a check. Resolves to whether it is worth reading again. */
  private async dropCopy(file: SegmentFile): Promise<boolean> {
    const { fetcher, checkpointer, log, onEvent } = this.options;
    const key = objectKeys.segment(file.segment);
    fetcher.cache.forget(key);
    if (!file.isLocal) return true;
    if (!this.publisher.isConnected) await this.checkClaim();
    if (this.publisher.has(file.segment) && !this.isEvictable(file)) await checkpointer.run();
    if (!this.isEvictable(file)) return !file.isLocal;
    onEvent({
      level: "warn",
      message: `the local copy of ${key} is damaged; using the bucket's from now on`,
    });
    await log.segments.evict(file);
    return true;
  }

  async settled(): Promise<void> {
    await this.publishing.settled();
    await this.requests.settled();
    await this.evicting.settled();
  }

  private get isFenced(): boolean {
    return this.failure instanceof RetrolunError && this.failure.reason === "REMOTE_TAKEN_OVER";
  }

  private checkClaim(): Promise<void> {
    return this.requests.run(() => this.attempt(() => this.publisher.checkClaim())).catch(ignore);
  }

  private async publish(): Promise<void> {
    const startMs = performance.now();
    this.dirtySinceMs ??= startMs;
    this.cutBytes = this.options.log.appendedBytes;
    await this.attempt(() => this.publisher.publish());
    this.cutBytes = this.isBehind ? this.cutBytes : this.options.log.appendedBytes;
    this.dirtySinceMs = this.isBehind ? startMs : undefined;
    await this.evicting.run();
  }

  private async attempt(task: () => Promise<void>): Promise<void> {
    const { log, closing, onEvent, bucket } = this.options;
    if (this.isFenced) throw this.failure;
    try {
      await task();
      if (this.failure !== undefined)
        onEvent({ level: "info", message: `${bucket.storage.location} answers again` });
      this.failure = undefined;
      this.retry = { atMs: 0, delayMs: FIRST_RETRY_MS };
    } catch (error) {
      const isNew = this.failure === undefined && !closing.aborted;
      this.failure = error;
      this.retry = {
        atMs: performance.now() + this.retry.delayMs,
        delayMs: Math.min(2 * this.retry.delayMs, LONGEST_RETRY_MS),
      };
      if (this.isFenced) log.commits.stop(new DeviceError("EIO", errorMessage(error)));
      else if (isNew)
        onEvent({ level: "warn", message: `cannot upload, and will keep trying: ${errorMessage(error)}` });
      throw error;
    } finally {
      this.checkedAtMs = performance.now();
    }
  }

  private async waitForRoom(byteCount: number, ownBytes: number): Promise<void> {
    const { cacheBudget, log } = this.options;
    const { totalBytes, evictedBytes } = log.segments;
    const evictableBytes = totalBytes - evictedBytes + log.queue.queuedBytes + cacheBudget.transientBytes;
    if (!cacheBudget.hasRoomFor(ownBytes - evictableBytes)) {
      throw new DeviceError(
        "ENOSPC",
        `a write of ${ownBytes} bytes does not fit the local cache; give it more space`,
      );
    }
    if (log.commits.failure) throw log.commits.failure;
    if (this.options.closing.aborted) throw storeClosed();
    this.waitingSinceMs ??= performance.now();
    await this.evictUploaded(byteCount);
    if (cacheBudget.hasRoomFor(byteCount)) return;
    if (performance.now() - Math.max(this.waitingSinceMs ?? 0, this.progressAtMs) > ROOM_PATIENCE_MS) {
      const why = this.failure === undefined ? "" : ` (${errorMessage(this.failure)})`;
      throw new DeviceError("ENOSPC", `the local cache is full of data that is not uploaded yet${why}`);
    }
    if (!this.publishing.running && performance.now() >= this.retry.atMs) {
      this.publishing.run().catch(ignore);
    }
    await sleep(ROOM_POLL_MS);
  }

  /** Recovery reads the log after the last checkpoint, and must not need the endpoint for that. */
  private isEvictable(file: SegmentFile): boolean {
    const { seq, tail } = this.options.checkpointer.head;
    const { segment } = file;
    const isInUse = this.options.log.segments.at(segment.start) === file;
    return (
      isInUse &&
      file.isLocal &&
      this.publisher.has(segment) &&
      segment.start < tail.start &&
      segment.lastSeq <= seq
    );
  }

  /** Oldest first, and those that were read lately last. */
  private async evictUploaded(wantedBytes = 0): Promise<void> {
    const { cacheBudget, log } = this.options;
    const isEnough = (): boolean =>
      cacheBudget.occupiedBytes <= EVICTION_SHARE * cacheBudget.roomBytes &&
      cacheBudget.hasRoomFor(wantedBytes);
    for (const takesUsedOnes of [false, true]) {
      for (const file of isEnough() ? [] : log.segments.between(0, Infinity)) {
        if (!file.isLocal || !this.isEvictable(file)) continue;
        if (takesUsedOnes || !file.recentlyUsed) await log.segments.evict(file);
        file.recentlyUsed = false;
        if (isEnough()) return;
      }
    }
  }
}
