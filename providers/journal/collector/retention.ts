import type { Slicer } from "../../../protocol/tasks.js";
import type { Catalog } from "../catalog/catalog.js";
import { endOf, lunIdOf, prefixes } from "../catalog/keys.js";
import { sortable } from "../log/segment.js";
import { type BookmarkRow, fileBookmark } from "../luns/bookmarks.js";
import type { Lun, Span } from "../luns/lun.js";
import { Spans } from "../luns/spans.js";
import type { State } from "../luns/state.js";

const ROWS_PER_QUERY = 256;

/** Decides which history is forgotten. Raising a LUN's floor is all that takes; the rest follows from it. */
export class Retention {
  /** When each LUN's oldest span will have left a window of which length, so that most are not looked at. */
  private readonly nextExpiry = new WeakMap<Lun, { keepMs: number; time: number }>();
  private readonly sweptSeq = new WeakMap<Lun, number>();

  constructor(
    private readonly state: State,
    private readonly catalog: Catalog,
    /** Lets a checkpoint take the changes so far, if there are many. */
    private readonly keepUp: () => Promise<void> | undefined,
  ) {}

  /** Forgets the spans that lie wholly before their LUN's window. */
  async expire(now: number, slicer: Slicer): Promise<void> {
    for (const lun of [...this.state.byId.values()]) {
      const { keepMs } = lun.info;
      const next = this.nextExpiry.get(lun);
      if (lun.floor.seq === lun.changedSeq || (next?.keepMs === keepMs && now < next.time)) continue;
      if (lun.span && lun.span.lastTime <= now - keepMs) lun.closeSpan();
      const spans = new Spans(this.catalog, lun);
      for await (const span of spans.from(spans.floorSeq)) {
        this.nextExpiry.set(lun, { keepMs, time: span.lastTime + keepMs });
        if (span.lastTime > now - keepMs || lun.info.keepMs !== keepMs) break;
        this.forget(lun, span);
      }
      await slicer.pause();
    }
  }

  /** Forgets the oldest history, of the LUNs that allow it, until about so many blocks are let go. */
  async shorten(blockCount: number, slicer: Slicer): Promise<Lun[]> {
    const oldest = new Map<Lun, Span>();
    const findOldest = async (lun: Lun): Promise<void> => {
      oldest.delete(lun);
      if (lun.info.whenFull !== "shorten") return;
      if (lun.span?.before.seq === lun.floor.seq) lun.closeSpan();
      const span = await new Spans(this.catalog, lun).afterSeq(lun.floor.seq);
      if (span) oldest.set(lun, span);
      await slicer.pause();
    };
    for (const lun of [...this.state.byId.values()]) await findOldest(lun);
    const shortened = new Set<Lun>();
    for (let remaining = blockCount; remaining > 0 && oldest.size > 0; ) {
      const [lun, span] = [...oldest].reduce((one, other) =>
        one[1].lastSeq < other[1].lastSeq ? one : other,
      );
      if (lun.info.whenFull === "shorten") {
        this.forget(lun, span);
        shortened.add(lun);
        remaining -= span.displacedBlocks + span.copiedPages;
      }
      await findOldest(lun);
    }
    return [...shortened];
  }

  /** Removes the rows of spans and unpinned bookmarks that lie below their LUN's floor, or have no LUN. */
  async sweepRows(slicer: Slicer): Promise<void> {
    const floors = new Map([...this.state.byId.values()].map((lun) => [lun, lun.floor.seq]));
    for (const table of ["span", "bookmark"] as const) {
      for (let after = `${table}/`; ; ) {
        const [first] = await this.catalog.range({ gt: after, lt: endOf(`${table}/`), limit: 1 });
        if (!first) break;
        const lunId = lunIdOf(first[0]);
        const lun = this.state.byId.get(lunId);
        if (!lun || this.sweptSeq.get(lun) !== lun.floor.seq)
          await this.sweepTable(table, lunId, lun, slicer);
        after = endOf(prefixes[table](lunId));
      }
    }
    for (const [lun, seq] of floors) this.sweptSeq.set(lun, seq);
  }

  private async sweepTable(
    table: "span" | "bookmark",
    lunId: number,
    lun: Lun | undefined,
    slicer: Slicer,
  ): Promise<void> {
    const prefix = prefixes[table](lunId);
    // A span that ends at the floor is over, but a bookmark there can still be opened.
    const lt = lun ? prefix + sortable(lun.floor.seq + (table === "span" ? 1 : 0)) : endOf(prefix);
    for (let gt = prefix; ; ) {
      const rows = await this.catalog.range<BookmarkRow>({ gt, lt, limit: ROWS_PER_QUERY });
      for (const [key, row] of rows) {
        if (table === "span") this.catalog.put(key, null);
        else if (!lun?.pins.has(row.seq)) fileBookmark(this.catalog, lunId, row, false);
        gt = key;
      }
      await this.keepUp();
      await slicer.pause();
      if (rows.length < ROWS_PER_QUERY) return;
    }
  }

  /** Only for closed spans: a floor inside a span would free records that its later points need. */
  private forget(lun: Lun, span: Span): void {
    lun.raiseFloor(span);
    this.state.releasedBlocks += span.displacedBlocks + span.copiedPages;
    this.state.releasedMore ||= span.writtenBlocks === 0;
  }
}
