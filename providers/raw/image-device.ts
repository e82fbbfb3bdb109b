import type { BlockDevice, Completion, Extent, ZeroOptions } from "../../protocol/block-device.js";
import { isZero } from "../../protocol/copy.js";
import { DeviceError, errorMessage } from "../../protocol/errors.js";
import { SharedTask, UnderWay } from "../../protocol/tasks.js";
import { Pacer } from "../disk/pacer.js";
import type { Image } from "./images.js";
import { RangeOrder } from "./range-order.js";

const MAX_INLINE_BYTES = 2 * 1024 * 1024;
const ZERO_CHUNK_BYTES = 1024 * 1024;
/** Punching a hole starts a process, which costs as much as writing several megabytes. */
const MIN_PUNCH_BYTES = 8 * 1024 * 1024;

/** Whoever must act around each change. */
export interface ChangeObserver {
  /** Whether the range may be overwritten without a call of `preserve`. */
  isPreserved(offsetBytes: number, lengthBytes: number): boolean;
  /** If this fails, so does the change, untried. */
  preserve(offsetBytes: number, lengthBytes: number): Promise<void>;
  /** Also follows a failed change, which may have landed in part. Never fails. */
  changed(offsetBytes: number, lengthBytes: number): Completion;
}

const UNOBSERVED: ChangeObserver = {
  isPreserved: () => true,
  preserve: async () => {},
  changed: () => undefined,
};

function notFast(): DeviceError {
  return new DeviceError("ENOTSUP", "zeroing this range is no faster than writing it");
}

/** A file or block device, byte for byte. */
export class ImageDevice implements BlockDevice {
  observer = UNOBSERVED;
  /** Changes that have ended. */
  changeCount = 0;
  /** Why it takes no more changes, if it does not. */
  failure: DeviceError | undefined;
  /** Why it cannot be read either, if it cannot. */
  unavailable: DeviceError | undefined;

  /** Starts behind, since a killed process may have left unsynced writes. */
  private syncedCount = -1;
  private readonly readPacer = new Pacer();
  private readonly writePacer = new Pacer();
  private readonly order = new RangeOrder();
  private readonly reads = new UnderWay();
  private readonly syncs = new SharedTask(() => this.sync());

  /** Without an image, every operation fails. */
  constructor(
    private readonly path: string,
    readonly sizeBytes: number,
    private readonly source: Image | DeviceError,
  ) {
    if (source instanceof DeviceError) this.unavailable = this.failure = source;
  }

  get isChanging(): boolean {
    return !this.order.isIdle;
  }

  /** Completes when the changes under way have ended. */
  drained(): Completion {
    return this.isChanging ? this.order.settled() : undefined;
  }

  read(offsetBytes: number, target: Buffer): Completion {
    if (this.unavailable) throw this.unavailable;
    const startedAt = target.length > MAX_INLINE_BYTES ? undefined : this.readPacer.startInline();
    if (startedAt === undefined) return this.reads.track(this.readLater(offsetBytes, target));
    const count = this.image.file.readNow(target, offsetBytes);
    this.readPacer.finished(startedAt, count);
    if (count < target.length) throw this.cutShort();
    return undefined;
  }

  write(offsetBytes: number, data: Buffer): Completion {
    if (this.failure) throw this.failure;
    const { length } = data;
    const mustWait =
      length > MAX_INLINE_BYTES ||
      this.order.overlaps(offsetBytes, length) ||
      !this.observer.isPreserved(offsetBytes, length);
    const startedAt = mustWait ? undefined : this.writePacer.startInline();
    if (startedAt === undefined) {
      return this.change(offsetBytes, length, () => this.image.file.write(data, offsetBytes));
    }
    try {
      this.image.file.writeNow(data, offsetBytes);
    } catch (error) {
      return this.change(offsetBytes, length, () => Promise.reject(error));
    }
    this.writePacer.finished(startedAt, length);
    this.changeCount++;
    return this.observer.changed(offsetBytes, length);
  }

  zero(offsetBytes: number, lengthBytes: number, { noHole, fast }: ZeroOptions = {}): Completion {
    if (this.failure) throw this.failure;
    const mayPunch = !noHole && lengthBytes >= MIN_PUNCH_BYTES;
    if (fast && !(mayPunch && this.observer.isPreserved(offsetBytes, lengthBytes))) throw notFast();
    return this.change(offsetBytes, lengthBytes, async () => {
      if (mayPunch && (await this.image.punchHole(offsetBytes, lengthBytes))) return;
      if (fast) throw notFast();
      await this.writeZeroes(offsetBytes, lengthBytes, false);
    });
  }

  trim(offsetBytes: number, lengthBytes: number): Completion {
    if (this.failure) throw this.failure;
    return this.change(offsetBytes, lengthBytes, async () => {
      if (lengthBytes >= MIN_PUNCH_BYTES && (await this.image.punchHole(offsetBytes, lengthBytes))) return;
      await this.writeZeroes(offsetBytes, lengthBytes, true);
    });
  }

  flush(): Completion {
    if (this.failure) throw this.failure;
    return this.syncedCount === this.changeCount ? undefined : this.syncs.run();
  }

  /** Node cannot ask where a file's holes are. */
  async extents(_offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    return [{ lengthBytes, hole: false, zero: false }];
  }

  /** Refuses new changes, waits for those under way, and flushes. Reads go on. */
  async stopChanges(): Promise<void> {
    const failedBefore = this.failure;
    const stopped = new DeviceError("ESHUTDOWN", `${this.path} is no longer attached`);
    this.failure ??= stopped;
    await this.order.settled();
    await this.syncs.settled();
    if (failedBefore || this.failure !== stopped) throw this.failure;
    if (this.syncedCount !== this.changeCount) await this.sync();
  }

  /** Refuses everything, and waits until the image may be released. */
  async close(): Promise<void> {
    this.unavailable ??= new DeviceError("ESHUTDOWN", `${this.path} is no longer attached`);
    this.failure ??= this.unavailable;
    await this.order.settled();
    await this.syncs.settled();
    await this.reads.settled();
  }

  private get image(): Image {
    return this.source as Image;
  }

  private async readLater(offsetBytes: number, target: Buffer): Promise<void> {
    if ((await this.image.file.read(target, offsetBytes)) < target.length) throw this.cutShort();
  }

  private cutShort(): DeviceError {
    return new DeviceError("EIO", `${this.path} was made shorter by another program`);
  }

  private change(offsetBytes: number, lengthBytes: number, apply: () => Promise<void>): Promise<void> {
    return this.order.run(offsetBytes, lengthBytes, async () => {
      if (!this.observer.isPreserved(offsetBytes, lengthBytes))
        await this.observer.preserve(offsetBytes, lengthBytes);
      try {
        await apply();
      } finally {
        this.changeCount++;
        await this.observer.changed(offsetBytes, lengthBytes);
      }
    });
  }

  /** `keepHoles` passes over what is zero already, so that a trim never makes a sparse file grow. */
  private async writeZeroes(offsetBytes: number, lengthBytes: number, keepHoles: boolean): Promise<void> {
    const end = offsetBytes + lengthBytes;
    for (let start = offsetBytes; start < end; start += ZERO_CHUNK_BYTES) {
      const chunk = Buffer.alloc(Math.min(ZERO_CHUNK_BYTES, end - start));
      if (keepHoles) await this.readLater(start, chunk);
      if (!keepHoles || !isZero(chunk)) await this.image.file.write(chunk.fill(0), start);
    }
  }

  private async sync(): Promise<void> {
    // The kernel may have dropped the pages, so a second sync could report a success that is none.
    if (this.failure?.code === "EIO") throw this.failure;
    const covered = this.changeCount;
    try {
      await this.image.file.sync();
    } catch (cause) {
      this.failure = new DeviceError(
        "EIO",
        `flushing ${this.path} failed (${errorMessage(cause)}), so recent writes may be lost; check the disk, then restart the daemon`,
        { cause },
      );
      throw this.failure;
    }
    this.syncedCount = covered;
  }
}
