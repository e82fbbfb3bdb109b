import type { Completion } from "../../protocol/block-device.js";
import { DeviceError, errorMessage, isOutOfSpace, RetrolunError } from "../../protocol/errors.js";
import { ignore, UnderWay } from "../../protocol/tasks.js";
import { makeBudgets } from "./budgets.js";
import type { Catalog } from "./catalog/catalog.js";
import { Checkpointer } from "./checkpointer.js";
import { Collector } from "./collector/collector.js";
import { ADDRESSES_PER_MARK_BYTE } from "./collector/marks.js";
import { storeClosed } from "./errors.js";
import { CheckedBlocks } from "./log/checked-blocks.js";
import { Log } from "./log/log.js";
import { type LogRecord, RecordType } from "./log/record.js";
import { BLOCK_BYTES } from "./log/segment.js";
import { Spares } from "./log/spares.js";
import { History } from "./luns/history.js";
import type { Lun } from "./luns/lun.js";
import { type DeviceHost, LunDevice } from "./luns/lun-device.js";
import { State } from "./luns/state.js";
import type { TransactionHost } from "./luns/transactions.js";
import { MapReader } from "./map/map-reader.js";
import { Pages } from "./map/pages.js";
import type { Settings } from "./options.js";
import type { RecoveredParts, RemoteParts } from "./parts.js";
import { objectKeys } from "./remote/bucket.js";
import { Fetcher } from "./remote/fetcher.js";
import { Follower } from "./remote/follower.js";
import { DEFAULT_INTERVAL_MS, type Link } from "./remote/link.js";
import { RemoteJournal } from "./remote/remote-journal.js";
import type { SpaceBudget } from "./space-budget.js";
import { Upkeep } from "./upkeep.js";

const MIB = 1024 * 1024;
/** Recovery checks and rewrites what was not synced, so this bounds its time. */
const MAX_UNSYNCED_BYTES = 256 * MIB;
const MAX_INTERVAL_BYTES = 512 * MIB;
const MAX_SPAN_PAGES = 8192;
const LINK_TICK_MS = 100;
const BUCKET_FLUSH_TIMEOUT_MS = 60_000;
const LAST_UPLOAD_TIMEOUT_MS = 10_000;

/** An open store's parts, wired together. */
export class Engine implements DeviceHost, TransactionHost {
  readonly catalog: Catalog;
  readonly log: Log;
  readonly blocks: CheckedBlocks;
  readonly pages: Pages;
  readonly reader: MapReader;
  readonly state: State;
  readonly history: History;
  /** For the whole store. Without a bucket it is the local one. */
  readonly budget: SpaceBudget;
  readonly checkpointer: Checkpointer;
  readonly collector: Collector;
  readonly link: Link | undefined;
  /** Calls that closing waits for. */
  readonly calls = new UnderWay();
  readonly closing = new AbortController();
  recoveredSeq = 0;
  private readonly localBudget: SpaceBudget;
  private readonly spares: Spares;
  private readonly upkeep: Upkeep;
  private readonly devices = new WeakMap<Lun, LunDevice>();
  private readonly timers: NodeJS.Timeout[] = [];
  private fetcher: Fetcher | undefined;
  private isClosing = false;
  private nextLookBytes = 0;

  constructor(
    readonly settings: Settings,
    private readonly parts: RecoveredParts,
  ) {
    const { disk, clock, cacheBytes, tuning, onEvent } = settings;
    const { catalog, segments, head } = parts;
    const { storeId } = catalog.files.last;
    const freeSomeSpace = (): Promise<boolean> => this.freeSomeSpace();
    this.catalog = catalog;
    this.spares = new Spares(disk);
    [this.budget, this.localBudget] = makeBudgets(
      settings,
      parts,
      this.spares,
      () => this.log.queue.queuedBytes,
    );
    const { spares, budget, localBudget } = this;
    this.log = new Log({
      ...{ storeId, segments, spares, freeSomeSpace, clock, tail: head.tail },
      segmentBlocks: () => budget.segmentBytes / BLOCK_BYTES,
      onFailure: ({ message }) => onEvent({ level: "error", message }),
    });
    this.blocks = new CheckedBlocks(this.log);
    this.pages = new Pages(this.log, this.blocks, cacheBytes);
    this.reader = new MapReader(this.pages, this.blocks);
    const { log, pages, reader } = this;
    // Both intervals follow the limit, so that a small store can still give up its history in small steps.
    const limits = {
      records: tuning.intervalRecords,
      get bytes(): number {
        return Math.min(MAX_INTERVAL_BYTES, Math.max(2 * budget.segmentBytes, budget.limitBytes / 16));
      },
    };
    this.state = new State(pages, catalog, {
      records: tuning.intervalRecords,
      pages: MAX_SPAN_PAGES,
      get blocks(): number {
        return limits.bytes / 2 / BLOCK_BYTES;
      },
    });
    this.history = new History(log, pages, catalog);
    this.checkpointer = new Checkpointer(
      { log, pages, catalog, state: this.state, limits, freeSomeSpace },
      head,
    );
    this.link = parts.remote && this.makeLink(parts.remote);
    const { state, checkpointer } = this;
    this.collector = new Collector({
      ...{
        storeId,
        log,
        state,
        reader,
        segments,
        catalog,
        checkpointer,
        budget,
        localBudget,
        spares,
        onEvent,
      },
      uploads: this.link,
      windowAddresses: tuning.surveyAddresses ?? (cacheBytes / 2) * ADDRESSES_PER_MARK_BYTE,
      closing: this.closing.signal,
    });
    const refreshSpace = (): Promise<void> => this.refreshSpace(true);
    this.upkeep = new Upkeep({ log, checkpointer, collector: this.collector, spares, refreshSpace, onEvent });
  }

  start(): void {
    const { tuning, readOnly, onFault } = this.settings;
    if (tuning.tickMs === 0 || onFault) return;
    if (!readOnly) this.timers.push(setInterval(() => this.upkeep.tick(), tuning.tickMs).unref());
    if (this.link)
      this.timers.push(setInterval(() => this.link!.tick(), Math.min(LINK_TICK_MS, tuning.tickMs)).unref());
  }

  device(lun: Lun): LunDevice {
    if (!this.devices.has(lun)) this.devices.set(lun, new LunDevice(lun, this));
    return this.devices.get(lun)!;
  }

  waitingChanges(lun: Lun): Completion {
    const waiting = this.devices.get(lun)?.waiting;
    return waiting?.count ? waiting.settled() : undefined;
  }

  needWritable(): void {
    if (this.isClosing) throw storeClosed();
    if (this.settings.readOnly)
      throw new DeviceError("EPERM", "this daemon only reads its bucket; make changes on the writer");
  }

  needLink(): Link {
    if (this.link) return this.link;
    throw new RetrolunError("NO_REMOTE", "this store has no bucket; start the daemon with --remote");
  }

  async flushToBucket(): Promise<void> {
    await this.log.commits.sync();
    if (!this.link)
      throw new DeviceError(
        "EIO",
        "this LUN flushes to a bucket, and the daemon was started without --remote",
      );
    if (!this.settings.readOnly) await this.link.sync(AbortSignal.timeout(BUCKET_FLUSH_TIMEOUT_MS));
  }

  admit(record: LogRecord, freesSpace = false): Completion {
    const { log, budget } = this;
    this.needWritable();
    if (log.commits.failure ?? log.queue.stall) throw log.commits.failure ?? log.queue.stall;
    if (freesSpace) return undefined;
    if (log.appendedBytes >= this.nextLookBytes) {
      this.nextLookBytes = log.appendedBytes + budget.segmentBytes / 2;
      this.collector.maintain(false);
    }
    const ownBytes = record.blockCount * BLOCK_BYTES + record.byteLength;
    const byteCount = ownBytes + this.pages.unsavedCount * BLOCK_BYTES;
    const isWrite = record.type === RecordType.write;
    if (!(isWrite ? budget.hasRoomFor(byteCount) : budget.hasRoomToFree(byteCount)))
      return this.collector.makeRoom(byteCount);
    return (
      (isWrite || !this.localBudget.hasRoomToFree(byteCount)
        ? this.link?.admit(byteCount, ownBytes)
        : undefined) ??
      this.checkpointer.keepUp() ??
      (log.commits.unsyncedBytes > MAX_UNSYNCED_BYTES ? log.commits.catchUp() : undefined)
    );
  }

  async refreshSpace(restoresBallast: boolean): Promise<void> {
    await this.localBudget.refresh(restoresBallast);
    if (this.budget !== this.localBudget) await this.budget.refresh();
  }

  /** Rejects if something that was written could not be made durable. */
  async close(): Promise<void> {
    const { log, checkpointer, link, settings } = this;
    this.isClosing = true;
    for (const timer of this.timers) clearInterval(timer);
    if (link && !settings.readOnly && !settings.onFault) await this.uploadTheRest(link);
    this.closing.abort(storeClosed());
    settings.remote?.storage.close?.();
    await this.upkeep.settled();
    await this.calls.settled();
    await this.collector.settled();
    await link?.settled();
    try {
      await log.durable();
      // Without room for a checkpoint the next start replays the log, and nothing is lost.
      if (!settings.readOnly)
        await checkpointer
          .run(true)
          .catch((error) => (isOutOfSpace(error) ? undefined : Promise.reject(error)));
    } finally {
      await checkpointer.settled();
      await this.reader.underWay.settled();
      await this.fetcher?.underWay.settled();
      await log.close();
      await this.spares.discard().catch(ignore);
      await this.parts.remote?.cache.close();
      await this.catalog.close();
      await this.parts.lock.close();
    }
  }

  private async uploadTheRest(link: Link): Promise<void> {
    try {
      await this.log.durable();
      await link.sync(AbortSignal.timeout(LAST_UPLOAD_TIMEOUT_MS));
    } catch (error) {
      if (this.log.commits.failure) return;
      this.settings.onEvent({
        level: "warn",
        message: `the last changes stay local until the next start: ${errorMessage(error)}`,
      });
    }
  }

  private makeLink({ bucket, binding, cache, adopted }: RemoteParts): Link {
    const { log, state, catalog, checkpointer, settings } = this;
    const closing = this.closing.signal;
    const fetcher = new Fetcher(bucket, cache, closing);
    const common = {
      bucket,
      fetcher,
      log,
      catalog,
      checkpointer,
      intervalMs: settings.remote?.intervalMs ?? DEFAULT_INTERVAL_MS,
    };
    const link =
      settings.readOnly && adopted
        ? new Follower({ ...common, state, directory: this.parts.directory }, adopted)
        : new RemoteJournal({
            ...common,
            binding,
            closing,
            cacheBudget: this.localBudget,
            onEvent: settings.onEvent,
          });
    log.segments.openEvicted = (segment) => fetcher.open(objectKeys.segment(segment));
    if (!settings.onFault) this.blocks.mend = (addresses, failure) => link.mend(addresses, failure);
    this.fetcher = fetcher;
    return link;
  }

  private async freeSomeSpace(): Promise<boolean> {
    const hadSpares = this.spares.totalBytes > 0;
    await this.spares.discard();
    const freed = hadSpares || (await this.parts.ballast.release());
    await this.refreshSpace(false);
    return freed;
  }
}
