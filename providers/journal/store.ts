import type { BlockDevice, Completion } from "../../protocol/block-device.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { Engine } from "./engine.js";
import { storeClosed } from "./errors.js";
import { findBookmarks } from "./luns/bookmarks.js";
import { checkSize } from "./luns/check-steps.js";
import type { Bound } from "./luns/history.js";
import type { Image, Lun, Snapshot } from "./luns/lun.js";
import { OpenPoint } from "./luns/point.js";
import { inOrder, lunDeleted, snapshotNotFound } from "./luns/state.js";
import { commitChanges, ownPoint } from "./luns/transactions.js";
import { openEngine } from "./open.js";
import { type StoreOptions, settingsOf } from "./options.js";
import { Follower } from "./remote/follower.js";
import { Scrub } from "./scrub.js";
import type {
  Attributes,
  Bookmark,
  Change,
  DiffPage,
  LunInfo,
  Moment,
  Point,
  PointSelector,
  ScrubReport,
  SnapshotInfo,
  SpaceReport,
  StoreStatus,
} from "./types.js";

type CommitListener = (changes: readonly Change[]) => unknown;

const DEFAULT_PAGE_LIMIT = 10_000;

/** The journal store: LUNs, and every past state of them that is still wanted. See docs/architecture.md. */
export class Store {
  readonly id: string;
  /** A reader of a bucket, on which every change fails with EPERM. */
  readonly readOnly: boolean;
  private readonly commitListeners = new Set<CommitListener>();
  private closed: Promise<void> | undefined;

  private constructor(private readonly engine: Engine) {
    this.id = engine.catalog.files.last.storeId;
    this.readOnly = engine.settings.readOnly;
    if (engine.link instanceof Follower) engine.link.onFollowed = () => this.announce([]);
  }

  /** Creates the store if there is none, and recovers it after a crash. A second opener is refused. */
  static async open(options: StoreOptions): Promise<Store> {
    return new Store(await openEngine(settingsOf(options)));
  }

  close(): Promise<void> {
    this.closed ??= this.engine.close();
    return this.closed;
  }

  /** The journal's clock, which never goes back. */
  now(): number {
    return this.engine.log.now();
  }

  status(): StoreStatus {
    const { log, budget, collector } = this.engine;
    const { failure, syncedSeq } = log.commits;
    return {
      seq: log.seq,
      durableSeq: syncedSeq,
      usedBytes: budget.usedBytes,
      limitBytes: Math.floor(budget.limitBytes),
      state: failure ? "failed" : log.queue.stall || collector.isFull ? "full" : "ok",
      ...(failure && { failure: failure.message }),
      collecting: collector.collecting,
      ...(this.engine.link && { remote: this.engine.link.status() }),
      ...(collector.report && { space: collector.report }),
    };
  }

  /** Deleted ones that are still kept too. */
  luns(): LunInfo[] {
    return [...this.engine.state.byId.values()].map((lun) => lun.info);
  }

  lun(name: string): LunInfo | undefined {
    return this.engine.state.byName.get(name)?.info;
  }

  /** The id that the next new LUN gets. */
  nextLunId(): number {
    return this.engine.state.nextLunId;
  }

  /** The live LUN. All callers share one object. */
  device(name: string): BlockDevice {
    return this.engine.device(this.engine.state.live(name));
  }

  /** Completes when the changes that the live LUN has been given have taken effect. */
  drained(name: string): Completion {
    return this.engine.waitingChanges(this.engine.state.live(name));
  }

  /** Oldest first. */
  snapshots(lun?: string): SnapshotInfo[] {
    const { byId, byName } = this.engine.state;
    const luns = lun === undefined ? [...byId.values()] : [byName.get(lun)];
    return inOrder(luns.flatMap((each) => [...(each?.snapshots.values() ?? [])])).map((each) =>
      this.describe(each),
    );
  }

  snapshot(lun: string, name: string): SnapshotInfo | undefined {
    const snapshot = this.engine.state.byName.get(lun)?.snapshots.get(name);
    return snapshot && this.describe(snapshot);
  }

  documents<T>(table: string): ReadonlyMap<string, T> {
    return this.engine.state.documents(table) as Map<string, T>;
  }

  /** All or none, also across a crash, and durable when it resolves. */
  commit(changes: readonly Change[]): Promise<Moment> {
    return this.call(async () => {
      if (changes.some((change) => "flush" in change && change.flush === "remote")) this.engine.needLink();
      const moment = await commitChanges(this.engine, changes);
      await this.announce(changes);
      return moment;
    });
  }

  /**
   * The listener hears of each durable commit, whose answer waits for it; on a reader, of each newer checkpoint,
   * with no changes. Returns a way to end that.
   */
  onCommit(listener: CommitListener): () => void {
    this.commitListeners.add(listener);
    return () => void this.commitListeners.delete(listener);
  }

  /** Durable when it resolves. Bytes that were cut off read as zeroes if the LUN grows again. */
  resize(name: string, sizeBytes: number): Promise<Moment> {
    return this.call(() => {
      checkSize(sizeBytes);
      return this.engine.device(this.engine.state.live(name)).resize(sizeBytes);
    });
  }

  /** These LUNs as they are, at one place in the journal. */
  pin(names: readonly string[]): Point[] {
    const { log, state } = this.engine;
    const moment = { seq: log.seq, time: log.now() };
    return names.map((name) => state.live(name)).map((lun) => this.point(lun, lun.image(moment)));
  }

  openPoint(name: string, selector: PointSelector): Promise<Point> {
    return this.call(async () => {
      const lun = this.engine.state.named(name);
      if (selector.kind === "now") return this.pin([name])[0]!;
      if (selector.kind === "snapshot") {
        const snapshot = lun.snapshots.get(selector.name);
        if (!snapshot) throw snapshotNotFound(name, selector.name);
        return this.point(lun, snapshot, selector.name);
      }
      if (selector.kind !== "bookmark") return this.openPast(lun, selector);
      const [bookmark] = await this.bookmarks(name, selector.attributes, { limit: 1 });
      if (bookmark) return this.openPast(lun, { seq: bookmark.seq });
      const message = `LUN "${name}" has no bookmark in its window with ${JSON.stringify(selector.attributes)}; see "retrolun bookmark list"`;
      throw new RetrolunError("BOOKMARK_NOT_FOUND", message);
    });
  }

  /** The oldest point in the LUN's window. */
  oldest(name: string): Promise<Moment> {
    return this.call(() => this.engine.history.oldest(this.engine.state.named(name)));
  }

  /** Those that have all the attributes and can still be opened, newest first. */
  bookmarks(
    name: string,
    attributes: Attributes,
    page: { limit?: number; beforeSeq?: number } = {},
  ): Promise<Bookmark[]> {
    return this.call(async () => {
      const { state, history, catalog, log } = this.engine;
      const lun = state.named(name);
      const beforeSeq = Math.min(page.beforeSeq ?? Infinity, log.seq + 1);
      return findBookmarks(catalog, lun, {
        attributes,
        windowStart: log.now() - lun.info.keepMs,
        oldestSeq: async () => (await history.oldest(lun)).seq,
        beforeSeq,
        limit: page.limit ?? DEFAULT_PAGE_LIMIT,
      });
    });
  }

  /** The blocks of `to` that may differ from `from`, from the maps alone. */
  diff(
    from: Point,
    to: Point,
    range: { offset?: number; length?: number; limit?: number } = {},
  ): Promise<DiffPage> {
    const { offset = 0, length = Infinity, limit = DEFAULT_PAGE_LIMIT } = range;
    const bytes = { startByte: offset, endByte: Math.min(to.sizeBytes, offset + length), maxRuns: limit };
    return this.call(() =>
      this.engine.reader.diff(ownPoint(from).image.root, ownPoint(to).image.root, bytes),
    );
  }

  /** The bytes written in each of `bucketCount` equal slices of the time range. */
  activity(name: string, fromTime: number, toTime: number, bucketCount: number): Promise<number[]> {
    return this.call(() =>
      this.engine.history.activity(this.engine.state.named(name), fromTime, toTime, bucketCount),
    );
  }

  /** Walks the maps, so its time follows the amount stored. */
  measure(): Promise<SpaceReport> {
    return this.call(() => this.engine.collector.measure());
  }

  collect(): Promise<{ freedBytes: number }> {
    return this.call(async () => {
      this.engine.needWritable();
      return { freedBytes: await this.engine.collector.collectNow() };
    });
  }

  /** Resolves when the bucket has every change made before the call; on a reader, when it has the bucket's. */
  sync(signal?: AbortSignal): Promise<void> {
    return this.call(() => this.engine.needLink().sync(signal));
  }

  scrub(): Promise<ScrubReport> {
    return this.call(() => new Scrub(this.engine).run());
  }

  /** The change is made, so a listener's failure must not look like the commit's. */
  private async announce(changes: readonly Change[]): Promise<void> {
    await Promise.allSettled([...this.commitListeners].map(async (listener) => listener(changes)));
  }

  private async call<T>(task: () => Promise<T>): Promise<T> {
    if (this.closed) throw storeClosed();
    return this.engine.calls.track(task());
  }

  private async openPast(lun: Lun, bound: Bound): Promise<Point> {
    const { log, history } = this.engine;
    const pinned = "seq" in bound ? lun.pins.get(bound.seq) : undefined;
    if (pinned) return this.point(lun, pinned);
    if (lun.info.deleted) throw lunDeleted(lun.info.name);
    // A reader of a bucket knows nothing of what came after its checkpoint.
    const time = this.readOnly ? this.engine.checkpointer.head.time : log.now();
    const head = this.point(lun, lun.image({ seq: log.seq, time }));
    return history
      .open(lun, head.image, bound, (image) => this.point(lun, image))
      .finally(() => head.close());
  }

  private point(lun: Lun, image: Image, snapshotName?: string): OpenPoint {
    return new OpenPoint(this.engine.state, this.engine.reader, lun.info.name, image, snapshotName);
  }

  private describe({ lunId, name, setId, sizeBytes, seq, time }: Snapshot): SnapshotInfo {
    return { lun: this.engine.state.byId.get(lunId)!.info.name, name, setId, sizeBytes, seq, time };
  }
}
