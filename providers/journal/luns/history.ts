import { DeviceError, RetrolunError } from "../../../protocol/errors.js";
import { Slicer } from "../../../protocol/tasks.js";
import { Pacer } from "../../disk/pacer.js";
import type { Catalog } from "../catalog/catalog.js";
import type { Log } from "../log/log.js";
import type { LogRecord } from "../log/record.js";
import { recordsBetween } from "../log/scan.js";
import { BLOCK_BYTES } from "../log/segment.js";
import type { Pages } from "../map/pages.js";
import { Root } from "../map/root.js";
import { Tree } from "../map/tree.js";
import type { Moment } from "../types.js";
import type { Image, Lun, Span } from "./lun.js";
import { Spans } from "./spans.js";

/** A place in the journal by one of its two measures. */
export type Bound = { readonly seq: number } | { readonly time: number };

function isWithin(moment: Moment, bound: Bound): boolean {
  return "seq" in bound ? moment.seq <= bound.seq : moment.time <= bound.time;
}

function isoTime(time: number): string {
  return Math.abs(time) <= 8.64e15 ? new Date(time).toISOString() : String(time);
}

function spell(lun: Lun, bound: Bound): string {
  return `${lun.info.name}@${"seq" in bound ? `seq:${bound.seq}` : `time:${isoTime(bound.time)}`}`;
}

/** Builds past points of LUNs from their spans and the journal's records. */
export class History {
  constructor(
    private readonly log: Log,
    private readonly pages: Pages,
    private readonly catalog: Catalog,
  ) {}

  /** The oldest point in the window: the last change before it, and the time at which it begins. */
  async oldest(lun: Lun): Promise<Moment> {
    for (;;) {
      const { floor, changed } = lun;
      const time = this.log.now() - lun.info.keepMs;
      if (time < floor.time) return floor;
      if (time >= changed.time) return { seq: changed.seq, time };
      try {
        const span = (await new Spans(this.catalog, lun).afterTime(time))!;
        return { seq: (await this.replay(lun, span, { time })).seq, time };
      } catch (error) {
        if (lun.floor.seq === floor.seq) throw error;
      }
    }
  }

  /**
   * Passes the image to `pin` in the turn in which it is known to be whole. `head` is the LUN as it is
   * at the call, and the caller keeps it pinned.
   */
  async open<T>(lun: Lun, head: Image, bound: Bound, pin: (image: Image) => T): Promise<T> {
    if ("seq" in bound ? bound.seq > head.seq : bound.time > head.time) {
      const latest = `record ${head.seq} at ${isoTime(head.time)}`;
      throw new RetrolunError(
        "POINT_IN_FUTURE",
        `${spell(lun, bound)} lies in the future; the journal is at ${latest}`,
      );
    }
    const spans = new Spans(this.catalog, lun);
    const { changed } = lun;
    const windowStart = head.time - lun.info.keepMs;
    if ("time" in bound && bound.time < windowStart) throw await this.expired(lun, bound);
    let image: Image | undefined;
    try {
      if (isWithin(changed, bound)) image = { ...head, ...changed };
      else if (isWithin(lun.floor, bound)) image = await this.build(lun, spans, bound);
    } catch (error) {
      if (isWithin(lun.floor, bound)) throw error;
    }
    if (!image) throw await this.expired(lun, bound);
    if (!isWithin(changed, bound)) {
      const mayBeTooOld = "seq" in bound && image.time <= windowStart;
      const oldestSeq = mayBeTooOld ? (await this.oldest(lun)).seq : 0;
      // The floor last, since the collector may have passed the point meanwhile.
      if (image.seq < Math.max(oldestSeq, lun.floor.seq)) throw await this.expired(lun, bound);
    }
    return pin("seq" in bound ? { ...image, seq: bound.seq } : image);
  }

  /** A trim counts as one block, whatever its length. */
  async activity(lun: Lun, fromTime: number, toTime: number, bucketCount: number): Promise<number[]> {
    const bucketOf = (time: number): number =>
      Math.min(
        bucketCount - 1,
        Math.floor(((time - fromTime) / Math.max(1, toTime - fromTime)) * bucketCount),
      );
    for (;;) {
      const buckets = new Array<number>(bucketCount).fill(0);
      const spans = new Spans(this.catalog, lun);
      try {
        const first = await spans.afterTime(fromTime - 1);
        for await (const span of spans.from(first?.before.seq ?? spans.changedSeq)) {
          if (span.firstTime > toTime) break;
          if (span.writtenBlocks === 0) continue;
          if (span.lastTime <= toTime && bucketOf(span.firstTime) === bucketOf(span.lastTime)) {
            buckets[bucketOf(span.firstTime)]! += span.writtenBlocks * BLOCK_BYTES;
            continue;
          }
          await this.replay(lun, span, { time: toTime }, ({ time, blockCount }) => {
            if (time >= fromTime) buckets[bucketOf(time)]! += Math.max(1, blockCount) * BLOCK_BYTES;
            return undefined;
          });
        }
        return buckets;
      } catch (error) {
        if (lun.floor.seq === spans.floorSeq) throw error;
      }
    }
  }

  /** Gives `visit` the span's records within the bound, again after each wait. Returns the last one's place. */
  async replay(
    lun: Lun,
    span: Span,
    bound: Bound,
    visit?: (record: LogRecord) => Promise<void> | undefined,
  ): Promise<Moment> {
    let reached = span.before;
    if (!isWithin({ seq: span.firstSeq, time: span.firstTime }, bound)) return reached;
    if (span.lastSeq > this.log.commits.writtenSeq) await this.log.written();
    const slicer = new Slicer();
    for await (const group of recordsBetween(this.log.segments, span.firstSeq - 1, span.lastSeq)) {
      for (const record of group) {
        if (record.lunId !== lun.info.id || !record.isHistory) continue;
        if (reached === span.before && record.seq !== span.firstSeq) break;
        if (!isWithin(record, bound)) return { seq: reached.seq, time: reached.time };
        for (let waiting = visit?.(record); waiting; waiting = visit?.(record)) await waiting;
        reached = record;
        const pause = visit && slicer.pause();
        if (pause) await pause;
      }
      await slicer.pause();
    }
    if (reached.seq === span.lastSeq) return { seq: reached.seq, time: reached.time };
    throw new DeviceError(
      "EIO",
      `records of "${lun.info.name}" after ${reached.seq} are missing from the journal`,
    );
  }

  private async build(lun: Lun, spans: Spans, bound: Bound): Promise<Image> {
    const span = (await ("seq" in bound ? spans.afterSeq(bound.seq) : spans.afterTime(bound.time)))!;
    const tree = new Tree(this.pages, Root.from(span.root), new Pacer());
    const moment = await this.replay(
      lun,
      span,
      bound,
      (record) => tree.prepare(record) ?? void tree.apply(record),
    );
    return { lunId: lun.info.id, root: tree.freeze(), sizeBytes: span.sizeBytes, ...moment };
  }

  private async expired(lun: Lun, bound: Bound): Promise<RetrolunError> {
    const { seq, time } = await this.oldest(lun);
    const oldest = `${spell(lun, { seq })} (${isoTime(time)})`;
    return new RetrolunError(
      "POINT_EXPIRED",
      `${spell(lun, bound)} is outside the history window; the oldest point is ${oldest}`,
    );
  }
}
