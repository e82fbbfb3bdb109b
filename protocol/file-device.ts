import { constants } from "node:fs";
import { type FileHandle, open } from "node:fs/promises";
import type { BlockDevice, Completion, Extent, ZeroOptions } from "./block-device.js";
import { DeviceError, RetrolunError } from "./errors.js";
import { refuseChange } from "./read-only-device.js";

const ZEROES = Buffer.alloc(2 ** 20);

interface Change {
  readonly start: number;
  readonly end: number;
  readonly done: Promise<void>;
}

/** A raw file or block device. Node cannot ask for a file's holes, so all of it counts as data. */
export class FileDevice implements BlockDevice {
  private readonly changes = new Set<Change>();

  private constructor(
    private readonly handle: FileHandle,
    readonly sizeBytes: number,
    private readonly writable: boolean,
    /** From here on the file is a hole that nothing was written to. */
    private untouchedFrom: number,
  ) {}

  /** Opens what exists, by default read-only. */
  static async open(path: string, { writable = false } = {}): Promise<FileDevice> {
    // Without O_NONBLOCK, opening a FIFO would wait for a peer.
    const handle = await open(
      path,
      (writable ? constants.O_RDWR : constants.O_RDONLY) | constants.O_NONBLOCK,
    );
    try {
      const stats = await handle.stat();
      if (!stats.isFile() && !stats.isBlockDevice()) {
        throw new RetrolunError("NOT_A_FILE", `${JSON.stringify(path)} is not a file or a block device`);
      }
      const sizeBytes = stats.isFile() ? stats.size : await findEnd(handle);
      return new FileDevice(handle, sizeBytes, writable, sizeBytes);
    } catch (error) {
      await handle.close();
      throw error;
    }
  }

  /** Turns a new, empty file into a sparse device of zeroes. */
  static async create(handle: FileHandle, sizeBytes: number): Promise<FileDevice> {
    await handle.truncate(sizeBytes);
    return new FileDevice(handle, sizeBytes, true, 0);
  }

  async read(offsetBytes: number, target: Buffer): Promise<void> {
    for (let done = 0; done < target.length; ) {
      const { bytesRead } = await this.handle.read(target, done, target.length - done, offsetBytes + done);
      if (bytesRead === 0) throw new DeviceError("EIO", `the file ends early, at byte ${offsetBytes + done}`);
      done += bytesRead;
    }
  }

  write(offsetBytes: number, data: Buffer): Completion {
    const end = offsetBytes + data.length;
    this.untouchedFrom = Math.max(this.untouchedFrom, end);
    return this.change(offsetBytes, end, () => writeFully(this.handle, offsetBytes, data));
  }

  zero(offsetBytes: number, lengthBytes: number, options?: ZeroOptions): Completion {
    if (options?.fast) throw new DeviceError("ENOTSUP", "a file is zeroed by writing");
    const end = Math.min(offsetBytes + lengthBytes, options?.noHole ? this.sizeBytes : this.untouchedFrom);
    return this.change(offsetBytes, end, async () => {
      for (let position = offsetBytes; position < end; position += ZEROES.length) {
        await writeFully(this.handle, position, ZEROES.subarray(0, end - position));
      }
    });
  }

  trim(offsetBytes: number, lengthBytes: number): Completion {
    return this.zero(offsetBytes, lengthBytes);
  }

  flush(): Completion {
    return this.writable ? this.handle.datasync() : undefined;
  }

  async extents(_offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    return [{ lengthBytes, hole: false, zero: false }];
  }

  close(): Promise<void> {
    return this.handle.close();
  }

  /** The thread pool keeps no order, so a change waits for the earlier ones that it overlaps. */
  private change(start: number, end: number, apply: () => Promise<void>): Promise<void> {
    if (!this.writable) refuseChange();
    const earlier: Promise<void>[] = [];
    for (const other of this.changes) if (other.start < end && start < other.end) earlier.push(other.done);
    const applied = earlier.length > 0 ? Promise.allSettled(earlier).then(apply) : apply();
    const change: Change = { start, end, done: applied.finally(() => this.changes.delete(change)) };
    this.changes.add(change);
    return change.done;
  }
}

export async function writeFully(handle: FileHandle, position: number, data: Buffer): Promise<void> {
  for (let done = 0; done < data.length; ) {
    done += (await handle.write(data, done, data.length - done, position + done)).bytesWritten;
  }
}

/** `stat` gives no size for a block device, so search for the first sector that cannot be read. */
async function findEnd(handle: FileHandle): Promise<number> {
  const probe = Buffer.alloc(1);
  let sizeBytes = 0;
  for (let step = 2 ** 52; step >= 512; step /= 2) {
    if ((await handle.read(probe, 0, 1, sizeBytes + step - 1)).bytesRead > 0) sizeBytes += step;
  }
  return sizeBytes;
}
