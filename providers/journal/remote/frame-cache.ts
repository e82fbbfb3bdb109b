import type { DiskFile } from "../../disk/disk.js";
import { FRAME_BYTES } from "./object-format.js";

interface Slot {
  readonly position: number;
  readers: number;
  recentlyUsed: boolean;
}

/**
 * Frames that were fetched from the bucket, in one file of fixed slots. Which slot holds what is kept only
 * in memory, so the file needs no syncs and starts empty. What is read from it is checked like any block.
 */
export class FrameCache {
  sizeBytes = 0;
  private readonly slots = new Map<string, Slot>();
  private readonly free: Slot[] = [];

  constructor(
    private readonly file: DiskFile,
    readonly capacityBytes: number,
  ) {}

  has(name: string): boolean {
    return this.slots.has(name);
  }

  /** False if the frame is not here. */
  readNow(name: string, target: Buffer, offset: number): boolean {
    const slot = this.use(name);
    return slot !== undefined && this.file.readNow(target, slot.position + offset) === target.length;
  }

  async read(name: string, target: Buffer, offset: number): Promise<boolean> {
    const slot = this.use(name);
    if (!slot) return false;
    slot.readers++;
    return (
      (await this.file.read(target, slot.position + offset).finally(() => slot.readers--)) === target.length
    );
  }

  /** Does its best: a frame that finds no room is simply fetched again. */
  async add(name: string, frame: Buffer): Promise<void> {
    const slot = this.slots.has(name) ? undefined : this.take();
    if (!slot) return;
    try {
      await this.file.write(frame, slot.position);
      this.slots.set(name, slot);
    } catch {
      this.free.push(slot);
    }
  }

  forget(prefix: string): void {
    for (const [name, slot] of this.slots) {
      if (!name.startsWith(prefix)) continue;
      // Under a name that nobody asks for, it is reused once its readers are done.
      this.slots.delete(name);
      this.slots.set(`forgotten/${slot.position}`, slot);
    }
  }

  close(): Promise<void> {
    return this.file.close();
  }

  private use(name: string): Slot | undefined {
    const slot = this.slots.get(name);
    if (slot) slot.recentlyUsed = true;
    return slot;
  }

  private take(): Slot | undefined {
    if (this.free.length > 0) return this.free.pop();
    if (this.sizeBytes + FRAME_BYTES <= this.capacityBytes) {
      this.sizeBytes += FRAME_BYTES;
      return { position: this.sizeBytes - FRAME_BYTES, readers: 0, recentlyUsed: false };
    }
    let remaining = 2 * this.slots.size;
    for (const [name, slot] of this.slots) {
      if (remaining-- === 0) break;
      this.slots.delete(name);
      if (!slot.recentlyUsed && slot.readers === 0) return slot;
      slot.recentlyUsed = false;
      this.slots.set(name, slot);
    }
    return undefined;
  }
}
