import type { Segment } from "../log/segment.js";

/** Why a block is needed. */
export const Mark = {
  live: 1,
  /** By a snapshot or the like. */
  held: 2,
  /** By more than one unbroken run of snapshots, or by something that is no snapshot. */
  shared: 4,
  history: 8,
} as const;

const CHUNK_ADDRESSES = 4096;
export const ADDRESSES_PER_MARK_BYTE = 2;

/** Four bits for each address of a range. Others are ignored. */
export class Marks {
  private readonly chunks: (Uint8Array | undefined)[];

  constructor(
    readonly start: number,
    readonly end: number,
  ) {
    this.chunks = new Array(Math.ceil((end - start) / CHUNK_ADDRESSES)).fill(undefined);
  }

  get(address: number): number {
    if (address < this.start || address >= this.end) return 0;
    const offset = address - this.start;
    const chunk = this.chunks[Math.floor(offset / CHUNK_ADDRESSES)];
    return chunk ? (chunk[(offset % CHUNK_ADDRESSES) >> 1]! >> (4 * (offset % 2))) & 15 : 0;
  }

  add(address: number, marks: number): void {
    if (address < this.start || address >= this.end) return;
    const offset = address - this.start;
    const index = Math.floor(offset / CHUNK_ADDRESSES);
    this.chunks[index] ??= new Uint8Array(CHUNK_ADDRESSES / ADDRESSES_PER_MARK_BYTE);
    this.chunks[index][(offset % CHUNK_ADDRESSES) >> 1]! |= marks << (4 * (offset % 2));
  }

  /** A segment's needed blocks, each under its strongest reason. */
  count({ start, end }: Segment): { live: number; held: number; history: number } {
    const counts = { live: 0, held: 0, history: 0 };
    for (let address = start; address < Math.min(end, this.end); address++) {
      const marks = this.get(address);
      if (marks & Mark.live) counts.live++;
      else if (marks & Mark.held) counts.held++;
      else if (marks) counts.history++;
      else if (!this.chunks[Math.floor((address - this.start) / CHUNK_ADDRESSES)]) {
        address += CHUNK_ADDRESSES - 1 - ((address - this.start) % CHUNK_ADDRESSES);
      }
    }
    return counts;
  }
}
