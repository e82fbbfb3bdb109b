import { DeviceError, errorCode, errorMessage, isOutOfSpace } from "../../../protocol/errors.js";
import { SharedTask, Slicer, Turns } from "../../../protocol/tasks.js";
import type { Log } from "../log/log.js";
import { BLOCK_BYTES } from "../log/segment.js";
import type { State } from "../luns/state.js";
import type { MapReader } from "../map/map-reader.js";
import type { SpaceBudget } from "../space-budget.js";
import type { SpaceReport, StoreEvent } from "../types.js";
import { isUnneeded, planPacks } from "./plan.js";
import { Retention } from "./retention.js";
import { Survey } from "./survey.js";
import { Sweeper, type SweeperOptions } from "./sweeper.js";

/** The share of the journal's files that may stay garbage. Copying costs more, the less is allowed. */
const TOLERATED_WASTE = { busy: 0.5, quiet: 0.25, thorough: 0.02 } as const;
type Effort = keyof typeof TOLERATED_WASTE;

/** Shares of the space that live and pinned data leave, which history and garbage divide between them. */
const PRESSURE_SHARE = 0.8;
const MAX_HISTORY_SHARE = 0.62;
const SHORTENED_HISTORY_SHARE = 0.5;
const MAX_GARBAGE_SHARE = 0.12;

const MAX_SHORTENINGS = 3;
const MIN_REST_MS = 5000;
/** Without need, the collector rests this many times as long as it last ran. */
const REST_FACTOR = 20;
const WARNING_INTERVAL_MS = 60_000;

export interface CollectorOptions extends SweeperOptions {
  readonly storeId: string;
  /** For the whole store, wherever its files are. */
  readonly budget: SpaceBudget;
  readonly log: Log;
  readonly state: State;
  readonly reader: MapReader;
  readonly windowAddresses: number;
  readonly closing: AbortSignal;
  onEvent(event: StoreEvent): void;
}

/** Decides when to get space back and how hard to try. One survey or collection runs at a time. */
export class Collector {
  report: SpaceReport | undefined;
  collecting = false;
  private readonly turns = new Turns();
  private readonly retention: Retention;
  private readonly sweeper: Sweeper;
  private readonly slicer: Slicer;
  private readonly measuring = new SharedTask(() => this.turns.run(() => this.survey()));
  private readonly makingRoom = new SharedTask(() => this.turns.run(() => this.collect("thorough")));
  private wantedBytes = 0;
  private last = { endMs: performance.now(), durationMs: 0, slackBytes: Infinity };
  /** The journal's place when a collection last failed to make room. */
  private fullAtSeq = -1;
  private readonly warnedAtMs = new Map<string, number>();

  constructor(private readonly options: CollectorOptions) {
    this.retention = new Retention(options.state, options.catalog, () => options.checkpointer.keepUp());
    this.sweeper = new Sweeper(options);
    this.slicer = new Slicer(options.closing);
  }

  async measure(): Promise<SpaceReport> {
    this.slicer.throttled = false;
    await this.measuring.run();
    return this.report!;
  }

  /** Resolves to the bytes by which the store shrank. */
  collectNow(): Promise<number> {
    const { budget, spares } = this.options;
    this.slicer.throttled = false;
    return this.turns.run(async () => {
      const usedBytes = budget.usedBytes;
      await this.collect("thorough");
      await spares.discard();
      return Math.max(0, usedBytes - budget.usedBytes);
    });
  }

  /** For a write that does not fit. Resolves if it is worth asking again. */
  async makeRoom(byteCount: number): Promise<void> {
    const { log, budget } = this.options;
    const { seq } = log;
    const { occupiedBytes } = budget;
    await budget.refresh();
    if (budget.hasRoomFor(byteCount)) return;
    if (this.fullAtSeq !== seq) {
      this.slicer.throttled = false;
      this.wantedBytes = Math.max(this.wantedBytes, byteCount);
      await (this.makingRoom.running ?? this.makingRoom.run()).catch((error) => this.noteFailure(error));
    }
    if (log.seq > seq || budget.occupiedBytes < occupiedBytes || budget.hasRoomFor(byteCount)) return;
    this.fullAtSeq = seq;
    const message = `the store is full at ${budget.occupiedBytes} of ${budget.limitBytes} bytes; delete snapshots or LUNs, shorten --keep, or give it more space`;
    this.warn("full", message);
    throw new DeviceError("ENOSPC", message);
  }

  get isFull(): boolean {
    const { log, budget } = this.options;
    return this.fullAtSeq === log.seq || !budget.hasRoomFor(BLOCK_BYTES);
  }

  /** Call now and then. Forgets expired history, and collects if that is due. */
  maintain(isQuiet: boolean): void {
    if (this.turns.count > 0) return;
    const task = async (): Promise<void> => {
      this.slicer.throttled = !this.isUnderPressure;
      await this.sweeper.removeWaiting();
      await this.retention.expire(this.options.log.now(), this.slicer);
      if (this.isDue) await this.collect(isQuiet ? "quiet" : "busy");
    };
    this.turns.run(task).catch((error) => this.noteFailure(error));
  }

  settled(): Promise<void> {
    return this.turns.settled();
  }

  /** What live and pinned data leave of the room, as last measured. */
  private get openBytes(): number {
    const { liveBytes = 0, snapshotBytes = 0 } = this.report ?? {};
    return Math.max(0, this.options.budget.roomBytes - liveBytes - snapshotBytes);
  }

  private get slackBytes(): number {
    return this.options.budget.roomBytes - this.options.budget.occupiedBytes;
  }

  private get isUnderPressure(): boolean {
    return this.slackBytes < (1 - PRESSURE_SHARE) * this.openBytes;
  }

  private get isDue(): boolean {
    const { state, budget } = this.options;
    const { endMs, durationMs, slackBytes } = this.last;
    const releasedBytes = state.releasedBlocks * BLOCK_BYTES;
    if (this.isUnderPressure && this.slackBytes <= slackBytes - budget.segmentBytes / 2) return true;
    // In proportion to the store, so that the cost of a survey stays a fixed share of the writing.
    if (releasedBytes >= Math.max(4 * budget.segmentBytes, budget.occupiedBytes / 4)) return true;
    const hasRested = performance.now() - endMs >= Math.max(MIN_REST_MS, REST_FACTOR * durationMs);
    return hasRested && (state.releasedMore || releasedBytes >= budget.segmentBytes / 8);
  }

  private async collect(effort: Effort): Promise<void> {
    const { log, state, checkpointer } = this.options;
    const startMs = performance.now();
    if (effort === "thorough") this.slicer.throttled = false;
    this.collecting = true;
    this.fullAtSeq = -1;
    try {
      await this.retention.expire(log.now(), this.slicer);
      for (let round = 0; ; round++) {
        await this.retention.sweepRows(this.slicer);
        await checkpointer.run(effort !== "busy");
        state.releasedBlocks = 0;
        state.releasedMore = false;
        await this.sweep(effort);
        if (round === MAX_SHORTENINGS || !(await this.shortenHistory())) break;
      }
    } finally {
      this.collecting = false;
      this.wantedBytes = 0;
      this.last = {
        endMs: performance.now(),
        durationMs: performance.now() - startMs,
        slackBytes: this.slackBytes,
      };
    }
  }

  private async survey(): Promise<void> {
    const { log, state, catalog, windowAddresses } = this.options;
    this.slicer.throttled = false;
    const survey = new Survey(log, state, catalog, this.slicer);
    for await (const _ of survey.windows(windowAddresses));
    this.report = survey.report;
  }

  private async sweep(effort: Effort): Promise<void> {
    const { log, state, catalog, checkpointer, reader, budget, segments, storeId, windowAddresses } =
      this.options;
    const { slicer } = this;
    // Recovery replays what came after the last checkpoint, so only earlier files may change.
    const { seq, tail } = checkpointer.head;
    const survey = new Survey(log, state, catalog, slicer);
    state.surveyedImages = new WeakSet(state.openImages);
    await reader.underWay.settled();
    await log.queue.settled();
    const toleratedShare = Math.min(
      TOLERATED_WASTE[effort],
      (MAX_GARBAGE_SHARE * this.openBytes) / (segments.totalBytes + 1),
    );
    for await (const { marks, uses } of survey.windows(windowAddresses)) {
      const old = uses.filter(
        ({ file: { segment } }) => segment.start < tail.start && segment.lastSeq <= seq,
      );
      for (const use of old.filter(isUnneeded)) this.sweeper.drop(use);
      const needed = old.filter((use) => !isUnneeded(use));
      const job = {
        storeId,
        segments,
        marks,
        slicer,
        uploads: this.options.uploads,
        needs: survey.needs.bind(survey),
      };
      const share = Math.max(toleratedShare, TOLERATED_WASTE.thorough);
      for (const group of planPacks(needed, share, budget.segmentBytes / BLOCK_BYTES))
        await this.sweeper.repack(group, job);
    }
    await this.sweeper.removeWaiting();
    // Evicted files wait for nothing here, but the bucket lets them go only after a checkpoint.
    if (catalog.changeCount > 0 && this.options.uploads) await checkpointer.run();
    await budget.refresh();
    const report = survey.report;
    const neededBytes = report.liveBytes + report.snapshotBytes + report.historyBytes;
    const blockCount = segments.between(0, Infinity).reduce((sum, file) => sum + file.segment.blockCount, 0);
    const garbageBytes = Math.max(0, Math.min(report.garbageBytes, blockCount * BLOCK_BYTES - neededBytes));
    this.report = { ...report, garbageBytes };
  }

  /** Resolves to whether any history was given up. */
  private async shortenHistory(): Promise<boolean> {
    const { historyBytes } = this.report!;
    const { openBytes } = this;
    const excessBytes =
      historyBytes > MAX_HISTORY_SHARE * openBytes ? historyBytes - SHORTENED_HISTORY_SHARE * openBytes : 0;
    // History is not given up for a write that would not fit without it either.
    const lackingBytes = this.wantedBytes > openBytes ? 0 : this.wantedBytes - this.slackBytes;
    const byteCount = Math.min(
      historyBytes,
      Math.max(excessBytes, lackingBytes > 0 ? lackingBytes + this.options.budget.segmentBytes : 0),
    );
    const luns = byteCount > 0 ? await this.retention.shorten(byteCount / BLOCK_BYTES, this.slicer) : [];
    if (luns.length === 0) return false;
    const starts = luns
      .slice(0, 5)
      .map((lun) => `"${lun.info.name}" to ${new Date(lun.floor.time).toISOString()}`);
    const others = luns.length > starts.length ? ` and ${luns.length - starts.length} more` : "";
    this.warn(
      "shortened",
      `the store is nearly full, so history was shortened: ${starts.join(", ")}${others}`,
    );
    return true;
  }

  private noteFailure(error: unknown): void {
    if (errorCode(error) === "ESHUTDOWN") return;
    this.warn(isOutOfSpace(error) ? "full" : "failed", `cannot collect garbage: ${errorMessage(error)}`);
  }

  private warn(topic: string, message: string): void {
    if (performance.now() - (this.warnedAtMs.get(topic) ?? -Infinity) < WARNING_INTERVAL_MS) return;
    this.warnedAtMs.set(topic, performance.now());
    this.options.onEvent({ level: "warn", message });
  }
}
