import type { Attributes } from "../../../../providers/journal/index.js";

export const BLOCK = 4096;
const ZEROES = Buffer.alloc(BLOCK);

/** The bytes of a LUN. Never changed: each operation gives a new one. */
export class Content {
  constructor(
    readonly size: number,
    readonly blocks: ReadonlyMap<number, Buffer> = new Map(),
  ) {}

  block(index: number): Buffer {
    return this.blocks.get(index) ?? ZEROES;
  }

  read(offset: number, length: number): Buffer {
    const first = Math.floor(offset / BLOCK);
    const count = Math.ceil((offset + length) / BLOCK) - first;
    const whole = Buffer.concat(Array.from({ length: count }, (_, index) => this.block(first + index)));
    return whole.subarray(offset % BLOCK, (offset % BLOCK) + length);
  }

  write(offset: number, data: Buffer): Content {
    const blocks = new Map(this.blocks);
    for (let done = 0; done < data.length; ) {
      const index = Math.floor((offset + done) / BLOCK);
      const block = Buffer.from(this.block(index));
      blocks.set(index, block);
      done += data.copy(block, (offset + done) % BLOCK, done);
    }
    return new Content(this.size, blocks);
  }

  zero(offset: number, length: number): Content {
    const blocks = new Map(this.blocks);
    for (const [index, block] of this.blocks) {
      const from = Math.max(0, offset - index * BLOCK);
      const to = Math.min(BLOCK, offset + length - index * BLOCK);
      if (to - from === BLOCK) blocks.delete(index);
      else if (from < to) blocks.set(index, Buffer.from(block).fill(0, from, to));
    }
    return new Content(this.size, blocks);
  }

  resize(size: number): Content {
    return new Content(size, this.zero(size, Infinity).blocks);
  }
}

export interface ModelBookmark {
  seq: number;
  attributes: Attributes;
  pinned: boolean;
  content: Content;
}

export interface ModelLun {
  content: Content;
  keepMs: number;
  deleted: boolean;
  /** History can reach back no further than this record. */
  historyFromSeq: number;
  snapshots: Record<string, { content: Content; seq: number }>;
  bookmarks: ModelBookmark[];
}

/** The store after one record. */
export interface ModelState {
  time: number;
  luns: Record<string, ModelLun>;
  documents: Record<string, unknown>;
}

/** What the store must hold after each record, by sequence number. */
export class Model {
  readonly states: ModelState[] = [{ time: 0, luns: {}, documents: {} }];
  /** The store may not lose these, to a power cut and to the death of its process. */
  durableSeq = 0;
  answeredSeq = 0;
  /** Nor these, to the loss of the whole machine. */
  bucketSeq = 0;
  /** By LUN, the latest time that has ever been outside its window. */
  readonly horizons = new Map<string, number>();

  get seq(): number {
    return this.states.length - 1;
  }

  get now(): ModelState {
    return this.states.at(-1)!;
  }

  liveNames(): string[] {
    return Object.keys(this.now.luns).filter((name) => !this.now.luns[name].deleted);
  }

  /** `change` gets a copy of the state to alter, and the new record's number. */
  append(time: number, change: (state: ModelState, seq: number) => void): void {
    const luns = Object.entries(this.now.luns).map(([name, lun]) => [
      name,
      { ...lun, snapshots: { ...lun.snapshots }, bookmarks: [...lun.bookmarks] },
    ]);
    const state = { time, luns: Object.fromEntries(luns), documents: { ...this.now.documents } };
    change(state, this.seq + 1);
    for (const [name, lun] of Object.entries<ModelLun>(state.luns)) {
      const isKept = Object.keys(lun.snapshots).length > 0 || lun.bookmarks.some(({ pinned }) => pinned);
      if (lun.deleted && !isKept) delete state.luns[name];
      if (lun.deleted || lun.keepMs === 0) lun.historyFromSeq = this.seq + 1;
    }
    this.states.push(state);
    this.passTime(time);
  }

  passTime(time: number): void {
    for (const [name, { keepMs }] of Object.entries(this.now.luns)) {
      if (keepMs > 0) this.horizons.set(name, Math.max(this.horizons.get(name) ?? 0, time - keepMs));
    }
  }

  cutBackTo(seq: number): void {
    this.states.length = seq + 1;
    this.answeredSeq = Math.min(this.answeredSeq, seq);
  }

  /** The oldest record whose state the LUN has promised to keep. */
  promisedSeq(name: string): number {
    const horizon = this.horizons.get(name) ?? 0;
    return Math.max(
      this.now.luns[name].historyFromSeq,
      this.states.findLastIndex(({ time }) => time <= horizon),
    );
  }
}
