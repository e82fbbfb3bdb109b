import { blockBytesFor } from "../copy-maker.js";

/** One bit for each block in which a mirror may differ from its original. */
export class DirtyBlocks {
  private readonly blockBytes: number;
  private readonly blockCount: number;
  private readonly bits: Buffer;
  private dirtyCount = 0;
  /** No block before this one is dirty. */
  private firstCandidate = 0;

  constructor(private readonly sizeBytes: number) {
    this.blockBytes = blockBytesFor(sizeBytes);
    this.blockCount = Math.ceil(sizeBytes / this.blockBytes);
    this.bits = Buffer.alloc(Math.ceil(this.blockCount / 8));
  }

  get dirtyBytes(): number {
    return Math.min(this.sizeBytes, this.dirtyCount * this.blockBytes);
  }

  add(offsetBytes: number, lengthBytes: number): void {
    const first = Math.floor(offsetBytes / this.blockBytes);
    const end = Math.ceil((offsetBytes + lengthBytes) / this.blockBytes);
    for (let block = first; block < end; block++) if (!this.has(block)) this.flip(block, 1);
    this.firstCandidate = Math.min(this.firstCandidate, first);
  }

  covers(offsetBytes: number, lengthBytes: number): boolean {
    const end = Math.ceil((offsetBytes + lengthBytes) / this.blockBytes);
    for (let block = Math.floor(offsetBytes / this.blockBytes); block < end; block++) {
      if (!this.has(block)) return false;
    }
    return true;
  }

  /** Marks the first run of dirty blocks clean, and returns it. */
  take(maxBytes: number): { offsetBytes: number; lengthBytes: number } | undefined {
    if (this.dirtyCount === 0) return undefined;
    let first = this.firstCandidate;
    while (!this.has(first)) first++;
    let end = first;
    while (end < this.blockCount && (end - first) * this.blockBytes < maxBytes && this.has(end))
      this.flip(end++, -1);
    this.firstCandidate = end;
    const offsetBytes = first * this.blockBytes;
    return { offsetBytes, lengthBytes: Math.min(end * this.blockBytes, this.sizeBytes) - offsetBytes };
  }

  toBase64(): string {
    return this.bits.toString("base64");
  }

  loadBase64(text: string): void {
    this.bits.write(text, "base64");
    for (let block = 0; block < this.blockCount; block++) if (this.has(block)) this.dirtyCount++;
  }

  private has(block: number): boolean {
    return (this.bits[Math.floor(block / 8)]! & (1 << (block % 8))) !== 0;
  }

  private flip(block: number, change: 1 | -1): void {
    this.bits[Math.floor(block / 8)]! ^= 1 << (block % 8);
    this.dirtyCount += change;
  }
}
