import { setImmediate as nextTurn } from "node:timers/promises";
import type { Completion } from "../../../protocol/block-device.js";
import { isZero } from "../../../protocol/copy.js";
import { errorMessage, RetrolunError } from "../../../protocol/errors.js";
import type { Progress } from "../../provider.js";
import type { Original } from "../copy-maker.js";
import { ImageDevice } from "../image-device.js";
import type { Image } from "../images.js";
import { RangeOrder } from "../range-order.js";
import { DirtyBlocks } from "./dirty-blocks.js";

const CHUNK_BYTES = 1024 * 1024;

/**
 * Keeps a file equal to the original. One pass copies the dirty blocks, while every change to a clean
 * block is copied before it completes. So the pass ends however fast writes come, and from then on the two
 * are equal whenever writes are drained. While it is not following, changes only make blocks dirty.
 */
export class Follower {
  device: ImageDevice;
  /** Why it stopped following. */
  failure: RetrolunError | undefined;
  private isFollowing = false;
  /** `undefined`: nothing is known of the content, so all of it will be copied anew. */
  private dirty: DirtyBlocks | undefined;
  private passBytes = 0;
  private pass: Promise<void> | undefined;
  private readonly order = new RangeOrder();

  constructor(
    private readonly original: Original,
    private readonly path: string,
    readonly image: Image,
    savedDirty: string | undefined,
  ) {
    this.device = new ImageDevice(path, image.sizeBytes, image);
    if (savedDirty === undefined) return;
    this.dirty = new DirtyBlocks(original.device.sizeBytes);
    this.dirty.loadBase64(savedDirty);
  }

  get isInSync(): boolean {
    return this.isFollowing && !this.pass && this.dirty?.dirtyBytes === 0;
  }

  /** Of the current or latest pass. */
  get progress(): Progress {
    if (!this.dirty) return { doneBytes: 0, totalBytes: this.original.device.sizeBytes };
    const totalBytes = Math.max(this.passBytes, this.dirty.dirtyBytes);
    return { doneBytes: totalBytes - this.dirty.dirtyBytes, totalBytes };
  }

  get savedDirty(): string | undefined {
    return this.dirty?.toBase64();
  }

  changed(offsetBytes: number, lengthBytes: number): Completion {
    if (!this.dirty) return undefined;
    if (!this.isFollowing) this.dirty.add(offsetBytes, lengthBytes);
    else if (!this.dirty.covers(offsetBytes, lengthBytes)) return this.copy(offsetBytes, lengthBytes);
    return undefined;
  }

  /** Starts a pass unless one is running. Resolves when that ends, however it ends. */
  follow(): Promise<void> {
    this.isFollowing = true;
    this.failure = undefined;
    this.pass ??= this.runPass().finally(() => {
      this.pass = undefined;
    });
    return this.pass;
  }

  /** Leaves the file as it is, within the call. The two must be equal. */
  split(): void {
    if (this.failure) throw this.failure;
    if (!this.isInSync || !this.order.isIdle) {
      throw new RetrolunError(
        "MIRROR_NOT_IN_SYNC",
        `${this.path} is not in sync; end prepare and drain writes first`,
      );
    }
    this.isFollowing = false;
    this.passBytes = 0;
  }

  async flush(): Promise<void> {
    try {
      await this.device.flush();
    } catch (error) {
      throw this.fail(error);
    }
  }

  /** Stops following, and stops trusting the content. */
  fail(cause: unknown): RetrolunError {
    const message = `the mirror ${this.path} failed: ${errorMessage(cause)}; the next snapshot that uses it syncs it anew`;
    if (!this.failure) this.original.warn(message);
    this.failure ??= new RetrolunError("MIRROR_FAILED", message, { cause });
    this.isFollowing = false;
    this.dirty = undefined;
    return this.failure;
  }

  async stop(): Promise<void> {
    this.isFollowing = false;
    await this.pass;
    await this.order.settled();
  }

  private async runPass(): Promise<void> {
    this.passBytes = this.dirty?.dirtyBytes ?? 0;
    while (this.isFollowing) {
      if (!this.dirty) await this.startAnew().catch((error) => this.fail(error));
      const run = this.dirty?.take(CHUNK_BYTES);
      if (!run) return;
      await this.copy(run.offsetBytes, run.lengthBytes);
      // Inline I/O never yields by itself.
      if (this.dirty?.dirtyBytes) await nextTurn();
    }
  }

  /** Emptied first: after a failed sync, what the file seems to hold may not be on the medium. */
  private async startAnew(): Promise<void> {
    const { sizeBytes } = this.original.device;
    await this.order.settled();
    await this.device.close();
    await this.image.file.truncate(0);
    await this.image.file.truncate(sizeBytes);
    this.device = new ImageDevice(this.path, sizeBytes, this.image);
    this.dirty = new DirtyBlocks(sizeBytes);
    this.dirty.add(0, sizeBytes);
    this.passBytes = sizeBytes;
  }

  /** Never fails: a client's write does not depend on the mirror. */
  private copy(offsetBytes: number, lengthBytes: number): Promise<void> {
    const end = offsetBytes + lengthBytes;
    const copyChunks = async (): Promise<void> => {
      for (let start = offsetBytes; start < end && this.dirty; start += CHUNK_BYTES) {
        const chunk = Buffer.allocUnsafe(Math.min(CHUNK_BYTES, end - start));
        await this.original.device.read(start, chunk);
        await (isZero(chunk) ? this.device.trim(start, chunk.length) : this.device.write(start, chunk));
      }
    };
    return this.order.run(offsetBytes, lengthBytes, () =>
      copyChunks().catch((error) => void this.fail(error)),
    );
  }
}
