import type { Completion, Extent } from "../../../protocol/block-device.js";
import { DeviceError } from "../../../protocol/errors.js";
import { appended, Slicer, settle, UnderWay } from "../../../protocol/tasks.js";
import type { Pacer } from "../../disk/pacer.js";
import type { CheckedBlocks } from "../log/checked-blocks.js";
import { blockAt } from "../log/checksum.js";
import { BLOCK_BYTES } from "../log/segment.js";
import type { DiffPage } from "../types.js";
import { FANOUT, Page } from "./page.js";
import type { Pages } from "./pages.js";
import { allocation, difference } from "./ranges.js";
import type { Root } from "./root.js";
import { MapWalker } from "./walk.js";

export function checkRange(offsetBytes: number, lengthBytes: number, sizeBytes: number): void {
  const isWhole = Number.isInteger(offsetBytes) && Number.isInteger(lengthBytes);
  if (isWhole && offsetBytes >= 0 && lengthBytes >= 0 && offsetBytes + lengthBytes <= sizeBytes) return;
  throw new DeviceError(
    "EINVAL",
    `${lengthBytes} bytes at ${offsetBytes} are outside the size of ${sizeBytes}`,
  );
}

/** Answers questions about the content of maps. */
export class MapReader {
  /** A read that waits may hold addresses that no map has any more; the collector waits for it in turn. */
  readonly underWay = new UnderWay();

  constructor(
    private readonly pages: Pages,
    private readonly blocks: CheckedBlocks,
  ) {}

  read(root: Root, offsetBytes: number, target: Buffer, pacer: Pacer): Completion {
    const isAligned = offsetBytes % BLOCK_BYTES === 0 && target.length % BLOCK_BYTES === 0;
    const reading = isAligned
      ? this.readBlocks(root, offsetBytes / BLOCK_BYTES, target, pacer)
      : this.readUnaligned(root, offsetBytes, target, pacer);
    return reading && this.underWay.track(reading);
  }

  /** Starts to load the map for an offset. Whoever needs it later meets any error. */
  prefetch(root: Root, offsetBytes: number, pacer: Pacer): void {
    const load = async (): Promise<Page> =>
      this.pages.leaf(root, Math.floor(offsetBytes / BLOCK_BYTES), pacer);
    this.underWay.track(load());
  }

  extents(root: Root, offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    return this.underWay.track(allocation(this.walker(), root, offsetBytes, offsetBytes + lengthBytes));
  }

  diff(
    from: Root,
    to: Root,
    range: { startByte: number; endByte: number; maxRuns: number },
  ): Promise<DiffPage> {
    return this.underWay.track(difference(this.walker(), from, to, range));
  }

  private walker(): MapWalker {
    return new MapWalker(this.pages, new Slicer());
  }

  private readBlocks(root: Root, firstBlock: number, target: Buffer, pacer: Pacer): Completion {
    const blockCount = target.length / BLOCK_BYTES;
    let reads: Promise<void>[] | undefined;
    try {
      for (let done = 0; done < blockCount; ) {
        const index = (firstBlock + done) % FANOUT;
        const count = Math.min(blockCount - done, FANOUT - index);
        const piece = blockAt(target, done, count);
        const leaf = this.pages.leaf(root, firstBlock + done, pacer);
        const reading =
          leaf instanceof Page
            ? this.blocks.read(leaf, index, piece, pacer)
            : this.readLater(leaf, index, piece, pacer);
        if (reading) reads = appended(reads, reading);
        done += count;
      }
    } catch (error) {
      if (!reads) throw error;
      reads.push(Promise.reject(error));
    }
    return reads && (reads.length === 1 ? reads[0] : settle(reads));
  }

  private async readLater(leaf: Promise<Page>, index: number, target: Buffer, pacer: Pacer): Promise<void> {
    await this.blocks.read(await leaf, index, target, pacer);
  }

  private readUnaligned(root: Root, offsetBytes: number, target: Buffer, pacer: Pacer): Completion {
    const skippedBytes = offsetBytes % BLOCK_BYTES;
    const blocks = Buffer.allocUnsafe(Math.ceil((skippedBytes + target.length) / BLOCK_BYTES) * BLOCK_BYTES);
    const copyOut = (): undefined => void blocks.copy(target, 0, skippedBytes);
    return (
      this.readBlocks(root, Math.floor(offsetBytes / BLOCK_BYTES), blocks, pacer)?.then(copyOut) ?? copyOut()
    );
  }
}
