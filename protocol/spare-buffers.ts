/** Longer than the pauses in a stream of uploads. */
const KEEP_MS = 10_000;

/** Large buffers for reuse, since fresh memory costs a page fault for every 4 KiB. Unused ones are let go. */
export class SpareBuffers {
  /** Held strongly: a new buffer of this size sets off a collection, which would take the other spares too. */
  private readonly spares = new Map<Buffer, NodeJS.Timeout>();

  /** At least this long, with whatever it held before. */
  take(lengthBytes: number): Buffer {
    for (const [buffer, expiry] of this.spares) {
      if (buffer.length < lengthBytes) continue;
      clearTimeout(expiry);
      this.spares.delete(buffer);
      return buffer;
    }
    return Buffer.allocUnsafe(lengthBytes);
  }

  /** Nothing may still read or write it. */
  giveBack(buffer: Buffer): void {
    this.spares.set(buffer, setTimeout(() => this.spares.delete(buffer), KEEP_MS).unref());
  }
}
