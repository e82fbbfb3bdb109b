/** Large buffers for reuse, since fresh memory costs a page fault for every 4 KiB. Unused ones are collected. */
export class SpareBuffers {
  private spares: WeakRef<Buffer>[] = [];

  /** At least this long, with whatever it held before. */
  take(lengthBytes: number): Buffer {
    const alive = this.spares.flatMap((spare) => spare.deref() ?? []);
    const buffer = alive.find(({ length }) => length >= lengthBytes) ?? Buffer.allocUnsafe(lengthBytes);
    this.spares = alive.filter((each) => each !== buffer).map((each) => new WeakRef(each));
    return buffer;
  }

  /** Nothing may still read or write it. */
  giveBack(buffer: Buffer): void {
    this.spares.push(new WeakRef(buffer));
  }
}
