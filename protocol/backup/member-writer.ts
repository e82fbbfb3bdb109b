import type { BlockDevice } from "../block-device.js";
import { isZero } from "../copy.js";
import { RetrolunError } from "../errors.js";
import type { ObjectStorage } from "../storage/object-storage.js";
import { Slicer } from "../tasks.js";
import { type ChangedRange, toBlockRanges } from "./changes.js";
import { BLOCK_BYTES } from "./chunk.js";
import type { StoredMember } from "./manifest.js";
import { editMap, type MapStore, mapRuns } from "./map.js";
import { appendRun, type MapRoot, type Run, zeroRun } from "./map-node.js";
import { PackReader } from "./pack-reader.js";
import { PackWriter } from "./pack-writer.js";
import { pipelined } from "./pipeline.js";

const PARALLEL_READS = 16;

/** Old blocks come in any order, and are sorted this many at a time. */
const SORTED_BLOCKS = 2 ** 17;

/** What a range held before it was overwritten. Starts on a 4 KiB boundary, and ends on one or with the device. */
export interface OldBlocks {
  readonly offsetBytes: number;
  readonly data: Buffer;
}

/** Writes blocks and maps into packs of its own. */
export class MemberWriter implements MapStore {
  readonly reader: PackReader;
  readonly nodes: PackWriter;
  readBytes = 0;

  private readonly blocks: PackWriter;

  constructor(storage: ObjectStorage) {
    this.reader = new PackReader(storage);
    this.nodes = new PackWriter(storage);
    this.blocks = new PackWriter(storage);
  }

  get storedBytes(): number {
    return this.blocks.storedBytes + this.nodes.storedBytes;
  }

  /** Stores the blocks that are not zeroes, padding the last, and adds their runs to `runs`. */
  async store(firstBlock: number, data: Buffer, runs: Run[]): Promise<void> {
    for (let at = 0, start = firstBlock; at < data.length; at += BLOCK_BYTES, start++) {
      let block = data.subarray(at, at + BLOCK_BYTES);
      if (block.length < BLOCK_BYTES) block = Buffer.concat([block], BLOCK_BYTES);
      if (isZero(block)) appendRun(runs, zeroRun(start, start + 1));
      else appendRun(runs, { start, count: 1, ...this.blocks.addBlock(block) });
      if (start % 256 === 255) await this.blocks.pace();
    }
    await this.blocks.pace();
  }

  /** Reads and stores the ranges, and yields the edits that they make to a map. */
  async *copy(
    device: BlockDevice,
    ranges: AsyncIterable<ChangedRange>,
    onPassed: (offsetBytes: number) => void,
  ): AsyncGenerator<Run> {
    const reads = pipelined(toBlockRanges(ranges), PARALLEL_READS, async (range) => {
      if (range.zero) return { range, data: undefined };
      const offsetBytes = range.start * BLOCK_BYTES;
      const data = Buffer.allocUnsafe(Math.min(range.end * BLOCK_BYTES, device.sizeBytes) - offsetBytes);
      await device.read(offsetBytes, data);
      return { range, data };
    });
    const slicer = new Slicer();
    for await (const { range, data } of reads) {
      const runs = data ? [] : [zeroRun(range.start, range.end)];
      if (data) await this.store(range.start, data, runs);
      this.readBytes += data?.length ?? 0;
      yield* runs;
      // A device that answers inside the call would otherwise starve signals and the lock's renewal.
      await slicer.pause();
      onPassed(Math.min(range.end * BLOCK_BYTES, device.sizeBytes));
    }
  }

  /** A map to lay over a member. Of two versions of a block, the later counts. */
  async append(
    oldBlocks: AsyncIterable<OldBlocks>,
    sizeBytes: number,
    onStored: (totalBytes: number) => void,
  ): Promise<MapRoot> {
    let map: MapRoot = null;
    let totalBytes = 0;
    const batch = new Map<number, Run>();
    const addBatch = async (): Promise<void> => {
      const edits = [...batch.values()].sort((a, b) => a.start - b.start);
      batch.clear();
      map = await editMap(this, map, edits, { keepsZeroes: true });
      await this.nodes.flush();
    };
    for await (const { offsetBytes, data } of oldBlocks) {
      const end = offsetBytes + data.length;
      const aligned = offsetBytes % BLOCK_BYTES === 0 && (end % BLOCK_BYTES === 0 || end === sizeBytes);
      if (!aligned || offsetBytes < 0 || end > Math.ceil(sizeBytes / BLOCK_BYTES) * BLOCK_BYTES) {
        throw new RetrolunError(
          "INVALID_BACKUP",
          `the old blocks at ${offsetBytes} are not whole 4 KiB blocks of the device; start the copy again`,
        );
      }
      for (let at = 0; at < data.length; at += BLOCK_BYTES) {
        const runs: Run[] = [];
        await this.store((offsetBytes + at) / BLOCK_BYTES, data.subarray(at, at + BLOCK_BYTES), runs);
        batch.set(runs[0]!.start, runs[0]!);
        if (batch.size >= SORTED_BLOCKS) await addBatch();
      }
      this.readBytes += data.length;
      totalBytes += data.length;
      onStored(totalBytes);
    }
    await addBatch();
    return map;
  }

  /** One readable map of a member with its old blocks merged in. No block is read or moved. */
  async integrate(member: Pick<StoredMember, "map" | "appended" | "sizeBytes">): Promise<MapRoot> {
    if (!member.appended) return member.map;
    const edits = mapRuns(this.reader, member.appended.map, 0, Math.ceil(member.sizeBytes / BLOCK_BYTES));
    const map = await editMap(this, member.map, edits);
    await this.nodes.flush();
    return map;
  }

  async flush(): Promise<void> {
    await this.blocks.flush();
    await this.nodes.flush();
  }

  async discard(): Promise<void> {
    await this.blocks.discard();
    await this.nodes.discard();
  }
}
