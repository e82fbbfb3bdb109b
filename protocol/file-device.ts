import { constants } from "node:fs";
import { type FileHandle, open } from "node:fs/promises";
import { DeviceError, RetrolunError } from "./errors.js";
import { ReadOnlyDevice } from "./read-only-device.js";

/** A raw file or block device to read. Node cannot ask for a file's holes, so all of it counts as data. */
export class FileDevice extends ReadOnlyDevice {
  private constructor(
    private readonly handle: FileHandle,
    readonly sizeBytes: number,
  ) {
    super();
  }

  static async open(path: string): Promise<FileDevice> {
    // Without O_NONBLOCK, opening a FIFO would wait for a peer.
    const handle = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
    try {
      const stats = await handle.stat();
      if (stats.isFile()) return new FileDevice(handle, stats.size);
      if (!stats.isBlockDevice()) {
        throw new RetrolunError("NOT_A_FILE", `${JSON.stringify(path)} is not a file or a block device`);
      }
      const read = async (target: Buffer, position: number): Promise<number> =>
        (await handle.read(target, 0, target.length, position)).bytesRead;
      return new FileDevice(handle, await blockDeviceSize({ read }));
    } catch (error) {
      await handle.close();
      throw error;
    }
  }

  async read(offsetBytes: number, target: Buffer): Promise<void> {
    for (let done = 0; done < target.length; ) {
      const { bytesRead } = await this.handle.read(target, done, target.length - done, offsetBytes + done);
      if (bytesRead === 0) throw new DeviceError("EIO", `the file ends early, at byte ${offsetBytes + done}`);
      done += bytesRead;
    }
  }

  /** The same in every process that has this very file open, until the file changes. */
  async identity(): Promise<string> {
    const { dev, ino, ctimeNs } = await this.handle.stat({ bigint: true });
    return `${dev}:${ino}:${ctimeNs}`;
  }

  close(): Promise<void> {
    return this.handle.close();
  }
}

export async function writeFully(handle: FileHandle, position: number, data: Buffer): Promise<void> {
  for (let done = 0; done < data.length; ) {
    done += (await handle.write(data, done, data.length - done, position + done)).bytesWritten;
  }
}

/** `stat` gives no size for a block device, so search for the first sector that cannot be read. */
export async function blockDeviceSize(device: {
  read(target: Buffer, position: number): Promise<number>;
}): Promise<number> {
  const probe = Buffer.alloc(1);
  let sizeBytes = 0;
  for (let step = 2 ** 52; step >= 512; step /= 2) {
    if ((await device.read(probe, sizeBytes + step - 1)) > 0) sizeBytes += step;
  }
  return sizeBytes;
}
