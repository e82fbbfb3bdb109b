import type { Catalog } from "../catalog/catalog.js";
import { endOf, prefixes } from "../catalog/keys.js";
import { storeDamaged } from "../errors.js";
import { sortable } from "../log/segment.js";
import type { Lun, Span } from "./lun.js";

const SPANS_PER_QUERY = 64;

/** A LUN's history as it was when this was made. Later writes don't show; the collector may shorten it. */
export class Spans {
  readonly floorSeq: number;
  readonly changedSeq: number;
  private readonly open: Span | undefined;
  private readonly lastClosedSeq: number;

  constructor(
    private readonly catalog: Catalog,
    private readonly lun: Lun,
  ) {
    this.floorSeq = lun.floor.seq;
    this.changedSeq = lun.changedSeq;
    this.open = lun.span && { ...lun.span };
    this.lastClosedSeq = this.open?.before.seq ?? this.changedSeq;
  }

  /** The first with a change later than `seq`. */
  async afterSeq(seq: number): Promise<Span | undefined> {
    for await (const span of this.from(seq, 1)) return span;
    return undefined;
  }

  /** The first with a change later than `time`. Times never decrease, so a binary search by number finds it. */
  async afterTime(time: number): Promise<Span | undefined> {
    let found: Span | undefined;
    for (let low = this.floorSeq, high = this.changedSeq; low < high; ) {
      const span = (await this.afterSeq(Math.floor((low + high) / 2)))!;
      if (span.lastTime <= time) {
        low = span.lastSeq;
      } else {
        found = span;
        high = span.before.seq;
      }
    }
    return found;
  }

  /** All with a change later than `seq`, oldest first. */
  async *from(seq: number, limit = SPANS_PER_QUERY): AsyncGenerator<Span> {
    for (let doneSeq = seq; doneSeq < this.lastClosedSeq; ) {
      for (const span of await this.closedAfter(doneSeq, limit)) {
        doneSeq = span.lastSeq;
        yield span;
      }
    }
    if (this.open && this.open.lastSeq > seq) yield this.open;
  }

  /** A gap would give a point the wrong content, or let the collector free history, so the links are checked. */
  private async closedAfter(seq: number, limit: number): Promise<Span[]> {
    const { id, name } = this.lun.info;
    const prefix = prefixes.span(id);
    for (let firstTry = true; ; firstTry = false) {
      const rows = await this.catalog.range<Span>({ gt: prefix + sortable(seq), lt: endOf(prefix), limit });
      const spans = rows.map(([, span]) => span).filter((span) => span.lastSeq <= this.lastClosedSeq);
      const linked = spans.every((span, index) => span.before.seq <= (spans[index - 1]?.lastSeq ?? seq));
      if (spans.length > 0 && linked) return spans;
      const gap = `the history of "${name}" has a gap after record ${seq}`;
      if (!firstTry || this.lun.floor.seq > seq) throw storeDamaged(gap);
      await this.catalog.rebuildIndex(gap);
    }
  }
}
