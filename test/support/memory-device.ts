import type { BlockDevice, Completion, Extent } from "../../protocol/block-device.js";

const GRAIN_BYTES = 4096;

/** A device in one buffer. Blocks of zeroes are reported as holes. */
export class MemoryDevice implements BlockDevice {
  readonly bytes: Buffer;

  constructor(content: Buffer | number) {
    this.bytes = typeof content === "number" ? Buffer.alloc(content) : content;
  }

  get sizeBytes(): number {
    return this.bytes.length;
  }

  read(offset: number, target: Buffer): Completion {
    this.range(offset, target.length).copy(target);
    return undefined;
  }

  write(offset: number, data: Buffer): Completion {
    data.copy(this.range(offset, data.length));
    return undefined;
  }

  zero(offset: number, length: number): Completion {
    this.range(offset, length).fill(0);
    return undefined;
  }

  trim(offset: number, length: number): Completion {
    return this.zero(offset, length);
  }

  flush(): Completion {
    return undefined;
  }

  async extents(offset: number, length: number): Promise<Extent[]> {
    const extents: Extent[] = [];
    for (let start = offset; start < offset + length; ) {
      const end = Math.min(offset + length, start - (start % GRAIN_BYTES) + GRAIN_BYTES);
      const zero = this.range(start, end - start).equals(Buffer.alloc(end - start));
      const before = extents.at(-1)?.zero === zero ? extents.pop()!.lengthBytes : 0;
      extents.push({ lengthBytes: before + end - start, hole: zero, zero });
      start = end;
    }
    return extents;
  }

  private range(offset: number, length: number): Buffer {
    if (offset < 0 || offset + length > this.sizeBytes) throw new RangeError("outside the device");
    return this.bytes.subarray(offset, offset + length);
  }
}
