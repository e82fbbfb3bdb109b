import type { Completion } from "../../../protocol/block-device.js";
import { Pacer } from "../../disk/pacer.js";
import { type LogRecord, RecordType } from "../log/record.js";
import { BLOCK_BYTES } from "../log/segment.js";
import type { Pages } from "../map/pages.js";
import { Root, type SavedRoot } from "../map/root.js";
import { Tree } from "../map/tree.js";
import type { LunInfo, Moment } from "../types.js";

/** What a LUN held at some moment. */
export interface Image extends Moment {
  readonly lunId: number;
  readonly root: Root;
  readonly sizeBytes: number;
}

export interface Snapshot extends Image {
  readonly name: string;
  readonly setId: string;
  readonly createdSeq: number;
}

/**
 * A stretch of a LUN's history: the map before it, and where its records lie. Any point in it is that map
 * plus some of those records. A resize or a revert is a span of its own, so only writes are ever replayed.
 */
export interface Span {
  readonly root: Root | SavedRoot;
  readonly sizeBytes: number;
  /** The LUN's last change before the span. */
  readonly before: Moment;
  readonly firstSeq: number;
  readonly firstTime: number;
  lastSeq: number;
  lastTime: number;
  /** A trim counts as one. None for a resize or a revert. */
  writtenBlocks: number;
  /** About what forgetting the span would free. */
  displacedBlocks: number;
  copiedPages: number;
}

export interface LunRow extends LunInfo {
  readonly originId?: number;
  readonly root: Root | SavedRoot;
  readonly changed: Moment;
  readonly floor: Moment;
  readonly span?: Span;
}

/** What a span may grow to. They bound the work of opening a point, and the grain at which history expires. */
export interface SpanLimits {
  readonly records: number;
  readonly blocks: number;
  readonly pages: number;
}

export interface LunOwner {
  readonly pages: Pages;
  readonly spanLimits: SpanLimits;
  /** An estimate of the blocks that have become garbage, which tells the collector when to run. */
  releasedBlocks: number;
  fileSpan(lun: Lun, span: Span): void;
}

const SPANS_PER_WINDOW = 16;
const SHORTEST_SPAN_MS = 1000;
const LONGEST_SPAN_MS = 60 * 60 * 1000;

/** A LUN's state in memory. Live changes and recovery both go through `prepare` and `apply`. */
export class Lun {
  info: LunInfo;
  readonly originId: number | undefined;
  readonly pacer = new Pacer();
  tree: Tree;
  /** The last change of content or size. */
  changedSeq: number;
  changedTime: number;
  /** The span that is still growing. */
  span: Span | undefined;
  readonly snapshots = new Map<string, Snapshot>();
  /** Pinned bookmarks, by sequence number. */
  readonly pins = new Map<number, Image>();
  /** Differs from its row in the catalog. */
  dirty = true;
  private filedRoot: Root;
  private keptFloor: Moment;
  private rootBeforeChange: Root | undefined;
  private countedCopies = 0;

  constructor(
    private readonly owner: LunOwner,
    { root, changed, floor, span, originId, ...info }: LunRow,
  ) {
    this.info = info;
    this.originId = originId;
    this.tree = new Tree(owner.pages, Root.from(root), this.pacer);
    this.filedRoot = this.tree.root;
    this.changedSeq = changed.seq;
    this.changedTime = changed.time;
    this.keptFloor = floor;
    this.span = span && { ...span };
  }

  get changed(): Moment {
    return { seq: this.changedSeq, time: this.changedTime };
  }

  /** The oldest point that can still be built. The window may begin later. */
  get floor(): Moment {
    return this.keepsHistory ? this.keptFloor : this.changed;
  }

  private get keepsHistory(): boolean {
    return this.info.keepMs > 0 && !this.info.deleted;
  }

  image({ seq, time }: Moment): Image {
    return { lunId: this.info.id, root: this.tree.freeze(), sizeBytes: this.info.sizeBytes, seq, time };
  }

  row(): LunRow {
    const { originId, changed, floor, span } = this;
    this.filedRoot = this.tree.freeze();
    return { ...this.info, originId, root: this.filedRoot, changed, floor, span: span && { ...span } };
  }

  /**
   * For the collector, which keeps only what this root reaches. A change that was prepared and then failed has
   * copied pages too, and the row must stop naming the originals before they go.
   */
  surveyedRoot(): Root {
    this.dirty ||= this.tree.root !== this.filedRoot;
    return this.tree.freeze();
  }

  /** As `Tree.prepare`, for a stamped record. */
  prepare(record: LogRecord): Completion {
    if (this.span && !this.spanTakes(this.span, record)) this.closeSpan();
    if (!this.span && this.keepsHistory) this.rootBeforeChange = this.tree.freeze();
    return this.tree.prepare(record);
  }

  apply(record: LogRecord): void {
    const displacedBlocks = this.tree.apply(record);
    if (this.keepsHistory) {
      const span = this.span ?? this.openSpan(this.rootBeforeChange!, record);
      span.lastSeq = record.seq;
      span.lastTime = record.time;
      if (record.isHistory) span.writtenBlocks += Math.max(1, record.blockCount);
      span.displacedBlocks += displacedBlocks;
      span.copiedPages += this.tree.copyCount - this.countedCopies;
    } else {
      this.owner.releasedBlocks += displacedBlocks;
    }
    this.countedCopies = this.tree.copyCount;
    this.noteChange(record);
    if (record.type === RecordType.resize) {
      this.closeSpan();
      this.info = { ...this.info, sizeBytes: record.firstBlock * BLOCK_BYTES + record.length };
    }
  }

  revert({ root, sizeBytes }: Image, moment: Moment): void {
    if (this.keepsHistory) {
      this.closeSpan();
      this.openSpan(this.tree.freeze(), moment);
      this.closeSpan();
    }
    this.replaceTree(root, moment);
    this.update({ sizeBytes, deleted: false });
  }

  delete(moment: Moment): void {
    this.replaceTree(new Root(1), moment);
    this.update({ deleted: true });
  }

  update(changes: Partial<LunInfo>): void {
    this.keptFloor = this.floor;
    this.info = { ...this.info, ...changes };
    if (!this.keepsHistory) this.span = undefined;
    this.dirty = true;
  }

  /** Forgets the history up to the end of a closed span. */
  raiseFloor({ lastSeq, lastTime }: Span): void {
    if (lastSeq > this.keptFloor.seq) this.keptFloor = { seq: lastSeq, time: lastTime };
    this.dirty = true;
  }

  closeSpan(): void {
    if (!this.span) return;
    this.owner.fileSpan(this, this.span);
    this.span = undefined;
    this.dirty = true;
  }

  private openSpan(root: Root, { seq, time }: Moment): Span {
    this.rootBeforeChange = undefined;
    this.span = {
      root,
      sizeBytes: this.info.sizeBytes,
      before: this.changed,
      firstSeq: seq,
      firstTime: time,
      lastSeq: seq,
      lastTime: time,
      writtenBlocks: 0,
      displacedBlocks: 0,
      copiedPages: 0,
    };
    return this.span;
  }

  private spanTakes(span: Span, record: LogRecord): boolean {
    const { records, blocks, pages } = this.owner.spanLimits;
    const maxMs = Math.min(LONGEST_SPAN_MS, Math.max(SHORTEST_SPAN_MS, this.info.keepMs / SPANS_PER_WINDOW));
    return (
      record.isHistory &&
      record.seq - span.firstSeq < records &&
      record.time - span.firstTime < maxMs &&
      span.writtenBlocks < blocks &&
      span.copiedPages < pages
    );
  }

  private replaceTree(root: Root, moment: Moment): void {
    this.tree = new Tree(this.owner.pages, root, this.pacer);
    this.countedCopies = 0;
    this.noteChange(moment);
  }

  private noteChange({ seq, time }: Moment): void {
    this.changedSeq = seq;
    this.changedTime = time;
    this.dirty = true;
  }
}
