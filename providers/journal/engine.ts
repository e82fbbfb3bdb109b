import type { Completion } from "../../protocol/block-device.js";
import { errorMessage, isOutOfSpace } from "../../protocol/errors.js";
import type { Catalog } from "./catalog/catalog.js";
import { Checkpointer, type Head } from "./checkpointer.js";
import { Collector } from "./collector/collector.js";
import { ADDRESSES_PER_MARK_BYTE } from "./collector/marks.js";
import { CheckedBlocks } from "./log/checked-blocks.js";
import { Log } from "./log/log.js";
import { type LogRecord, RecordType } from "./log/record.js";
import { BLOCK_BYTES } from "./log/segment.js";
import type { Segments } from "./log/segments.js";
import { Spares } from "./log/spares.js";
import { History } from "./luns/history.js";
import type { Lun } from "./luns/lun.js";
import { type DeviceHost, LunDevice } from "./luns/lun-device.js";
import { State } from "./luns/state.js";
import type { TransactionHost } from "./luns/transactions.js";
import { MapReader } from "./map/map-reader.js";
import { Pages } from "./map/pages.js";
import type { Settings } from "./options.js";
import { type Ballast, SpaceBudget } from "./space-budget.js";
import { ignore, storeClosed, UnderWay } from "./tasks.js";

const MIB = 1024 * 1024;
/** Recovery checks and rewrites what was not synced, so this bounds its time. */
const MAX_UNSYNCED_BYTES = 256 * MIB;
const MAX_INTERVAL_BYTES = 512 * MIB;
const MAX_SPAN_PAGES = 8192;
const TICKS_PER_CHECKPOINT = 5;
const QUIET_TICKS_BEFORE_SPARES_GO = 30;

export interface RecoveredParts {
  readonly lock: { close(): Promise<void> };
  readonly catalog: Catalog;
  readonly segments: Segments;
  readonly ballast: Ballast;
  readonly head: Head;
}

/** An open store's parts, wired together, and what they need done now and then. */
export class Engine implements DeviceHost, TransactionHost {
  readonly catalog: Catalog;
  readonly log: Log;
  readonly blocks: CheckedBlocks;
  readonly pages: Pages;
  readonly reader: MapReader;
  readonly state: State;
  readonly history: History;
  readonly budget: SpaceBudget;
  readonly checkpointer: Checkpointer;
  readonly collector: Collector;
  /** Calls that closing waits for. */
  readonly calls = new UnderWay();
  readonly closing = new AbortController();
  private readonly spares: Spares;
  private readonly devices = new WeakMap<Lun, LunDevice>();
  private timer: NodeJS.Timeout | undefined;
  private isClosing = false;
  private nextLookBytes = 0;
  private ticks = { withWork: 0, quiet: 0, seq: 0 };

  constructor(
    readonly settings: Settings,
    private readonly parts: RecoveredParts,
  ) {
    const { disk, directory, clock, maxBytes, cacheBytes, tuning, onEvent } = settings;
    const { catalog, segments, ballast, head } = parts;
    const { storeId } = catalog.files.last;
    const spares = new Spares(disk);
    const freeSomeSpace = (): Promise<boolean> => this.freeSomeSpace();
    const budget = new SpaceBudget({
      ...{ disk, directory, maxBytes, ballast, segmentBlocks: tuning.segmentBlocks },
      // The index is about as large as the catalog's files.
      storedBytes: () =>
        segments.totalBytes + log.queue.queuedBytes + spares.totalBytes + 2 * catalog.files.totalBytes,
      spareBytes: () => spares.totalBytes,
    });
    const log: Log = new Log({
      ...{ storeId, segments, spares, freeSomeSpace, clock, tail: head.tail },
      segmentBlocks: () => budget.segmentBytes / BLOCK_BYTES,
      onFailure: ({ message }) => onEvent({ level: "error", message }),
    });
    this.blocks = new CheckedBlocks(log);
    const pages = new Pages(log, this.blocks, cacheBytes);
    const reader = new MapReader(pages, this.blocks);
    // Both intervals follow the limit, so that a small store can still give up its history in small steps.
    const limits = {
      records: tuning.intervalRecords,
      get bytes(): number {
        return Math.min(MAX_INTERVAL_BYTES, Math.max(2 * budget.segmentBytes, budget.limitBytes / 16));
      },
    };
    const state = new State(pages, catalog, {
      records: tuning.intervalRecords,
      pages: MAX_SPAN_PAGES,
      get blocks(): number {
        return limits.bytes / 2 / BLOCK_BYTES;
      },
    });
    const checkpointer = new Checkpointer({ log, pages, catalog, state, limits, freeSomeSpace }, head);
    this.collector = new Collector({
      ...{ storeId, log, state, reader, segments, catalog, checkpointer, budget, spares, onEvent },
      windowAddresses: tuning.surveyAddresses ?? (cacheBytes / 2) * ADDRESSES_PER_MARK_BYTE,
      closing: this.closing.signal,
    });
    this.history = new History(log, pages, catalog);
    this.catalog = catalog;
    this.log = log;
    this.pages = pages;
    this.reader = reader;
    this.state = state;
    this.budget = budget;
    this.checkpointer = checkpointer;
    this.spares = spares;
  }

  start(): void {
    const { tickMs } = this.settings.tuning;
    if (tickMs > 0) this.timer = setInterval(() => this.tick(), tickMs).unref();
  }

  device(lun: Lun): LunDevice {
    if (!this.devices.has(lun)) this.devices.set(lun, new LunDevice(lun, this));
    return this.devices.get(lun)!;
  }

  waitingChanges(lun: Lun): Completion {
    const waiting = this.devices.get(lun)?.waiting;
    return waiting?.count ? waiting.settled() : undefined;
  }

  admit(record: LogRecord, freesSpace = false): Completion {
    const { log, budget } = this;
    if (this.isClosing) throw storeClosed();
    if (log.commits.failure ?? log.queue.stall) throw log.commits.failure ?? log.queue.stall;
    if (freesSpace) return undefined;
    if (log.appendedBytes >= this.nextLookBytes) {
      this.nextLookBytes = log.appendedBytes + budget.segmentBytes / 2;
      this.collector.maintain(false);
    }
    const byteCount = (record.blockCount + this.pages.unsavedCount) * BLOCK_BYTES + record.byteLength;
    const fits =
      record.type === RecordType.write ? budget.hasRoomFor(byteCount) : budget.hasRoomToFree(byteCount);
    if (!fits) return this.collector.makeRoom(byteCount);
    return (
      this.checkpointer.keepUp() ??
      (log.commits.unsyncedBytes > MAX_UNSYNCED_BYTES ? log.commits.catchUp() : undefined)
    );
  }

  /** Rejects if something that was written could not be made durable. */
  async close(): Promise<void> {
    const { log, checkpointer } = this;
    this.isClosing = true;
    this.closing.abort();
    clearInterval(this.timer);
    await this.calls.settled();
    await this.collector.settled();
    try {
      await log.durable();
      // Without room for a checkpoint the next start replays the log, and nothing is lost.
      await checkpointer
        .run(true)
        .catch((error) => (isOutOfSpace(error) ? undefined : Promise.reject(error)));
    } finally {
      await checkpointer.settled();
      await this.reader.underWay.settled();
      await log.close();
      await this.spares.discard().catch(ignore);
      await this.catalog.close();
      await this.parts.lock.close();
    }
  }

  private tick(): void {
    const { log, ticks, checkpointer } = this;
    if (log.commits.failure) return;
    ticks.quiet = log.seq === ticks.seq ? ticks.quiet + 1 : 0;
    ticks.seq = log.seq;
    ticks.withWork = checkpointer.hasWork ? ticks.withWork + 1 : 0;
    const isCheckpointDue = ticks.withWork % TICKS_PER_CHECKPOINT === 0 && ticks.withWork > 0;
    const work = async (): Promise<void> => {
      await this.budget.refresh();
      if (log.queue.stall) await log.written();
      if (ticks.quiet === QUIET_TICKS_BEFORE_SPARES_GO) await this.spares.discard();
      if (this.isClosing) return;
      this.collector.maintain(ticks.quiet > 0);
      if (isCheckpointDue) await checkpointer.run();
    };
    this.calls.track(work()).catch((error) => {
      if (!isOutOfSpace(error) && !log.commits.failure)
        this.settings.onEvent({ level: "warn", message: errorMessage(error) });
    });
  }

  private async freeSomeSpace(): Promise<boolean> {
    const hadSpares = this.spares.totalBytes > 0;
    await this.spares.discard();
    const freed = hadSpares || (await this.parts.ballast.release());
    await this.budget.refresh(false);
    return freed;
  }
}
