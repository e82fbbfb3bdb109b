import { damagedFilesystem } from "../file-tree.js";
import { chainCrc } from "./checksums.js";
import { INODE_FLAGS, type Inode } from "./inode.js";
import type { Volume } from "./volume.js";

const DIRECT_POINTERS = 12;
const EXTENT_MAGIC = 0xf30a;
const EXTENT_ENTRY_BYTES = 12;
const MAX_EXTENT_DEPTH = 5;
const MAX_WRITTEN_EXTENT_BLOCKS = 32768;

/** Consecutive blocks of a file that lie together on the disk. */
export interface BlockRun {
  readonly logical: number;
  readonly physical: number;
  readonly count: number;
}

/** One pass over the part of a file's map from logical block `from` up to `to`. */
class MapWalk {
  private visitedBlocks = 0;

  constructor(
    private readonly volume: Volume,
    private readonly inode: Inode,
    private readonly from: number,
    private readonly to: number,
  ) {}

  async *indirect(): AsyncGenerator<BlockRun> {
    const { pointers } = this.inode;
    const perBlock = this.volume.superblock.blockBytes / 4;
    yield* this.pointerTable(pointers.subarray(0, DIRECT_POINTERS * 4), 0, 1);
    for (let level = 0, first = DIRECT_POINTERS; level < 3; level++) {
      const at = (DIRECT_POINTERS + level) * 4;
      const span = perBlock ** (level + 1);
      yield* this.pointerTable(pointers.subarray(at, at + 4), first, span);
      first += span;
    }
  }

  /** The node may map only blocks from `low` up to `high`, which rules out loops and overlaps. */
  async *extents(node: Buffer, low: number, high: number, wantedDepth?: number): AsyncGenerator<BlockRun> {
    const count = node.readUInt16LE(2);
    const depth = node.readUInt16LE(6);
    const end = (node.readUInt16LE(4) + 1) * EXTENT_ENTRY_BYTES;
    const sound =
      node.readUInt16LE(0) === EXTENT_MAGIC && count <= node.readUInt16LE(4) && end <= node.length;
    if (!sound || depth > MAX_EXTENT_DEPTH || depth !== (wantedDepth ?? depth)) {
      throw this.damaged("has a malformed extent tree");
    }
    const seed = this.inode.checksumSeed;
    if (wantedDepth !== undefined && seed !== undefined) {
      if (end + 4 > node.length || chainCrc(seed, node.subarray(0, end)) !== node.readUInt32LE(end)) {
        throw this.damaged("has an extent block that fails its checksum");
      }
    }
    for (let index = 1, floor = low; index <= count; index++) {
      const at = index * EXTENT_ENTRY_BYTES;
      const logical = node.readUInt32LE(at);
      const length = node.readUInt16LE(at + 4);
      const unwritten = length > MAX_WRITTEN_EXTENT_BLOCKS;
      let limit = logical + (unwritten ? length - MAX_WRITTEN_EXTENT_BLOCKS : length);
      if (depth > 0) limit = index < count ? node.readUInt32LE(at + EXTENT_ENTRY_BYTES) : high;
      if (logical < floor || limit <= logical || limit > high) throw this.damaged("has extents out of order");
      floor = limit;
      if (logical >= this.to) return;
      if (limit <= this.from) continue;
      if (depth > 0) {
        const child = await this.metadata(node.readUIntLE(at + 4, 6));
        yield* this.extents(child, logical, limit, depth - 1);
      } else if (!unwritten) {
        yield this.run(logical, node.readUInt16LE(at + 6) * 2 ** 32 + node.readUInt32LE(at + 8), limit);
      }
    }
  }

  /** Each pointer of the table stands for `span` logical blocks. */
  private async *pointerTable(table: Buffer, first: number, span: number): AsyncGenerator<BlockRun> {
    const end = Math.min(table.length / 4, Math.ceil((this.to - first) / span));
    for (let index = Math.max(0, Math.floor((this.from - first) / span)); index < end; index++) {
      const block = table.readUInt32LE(index * 4);
      const logical = first + index * span;
      if (block === 0) continue;
      if (span > 1) {
        const child = await this.metadata(block);
        yield* this.pointerTable(child, logical, span / (child.length / 4));
        continue;
      }
      const start = index;
      while (index + 1 < end && table.readUInt32LE((index + 1) * 4) === block + index + 1 - start) index++;
      yield this.run(logical, block, first + index + 1);
    }
  }

  private metadata(block: number): Promise<Buffer> {
    this.visit(1);
    return this.volume.readBlock(block);
  }

  private run(logical: number, physical: number, limit: number): BlockRun {
    const start = Math.max(logical, this.from);
    const count = Math.min(limit, this.to) - start;
    if (physical === 0 || physical + limit - logical > this.volume.superblock.blockCount) {
      throw this.damaged("points outside the filesystem");
    }
    if (!this.volume.superblock.sharedBlocks || this.inode.status.type !== "file") this.visit(count);
    return { logical: start, physical: physical + start - logical, count };
  }

  /** A map that names the same blocks over and over could make terabytes out of a tiny image. */
  private visit(count: number): void {
    this.visitedBlocks += count;
    if (this.visitedBlocks > this.volume.superblock.blockCount) {
      throw this.damaged("has more blocks than the filesystem");
    }
  }

  private damaged(cause: string): Error {
    return damagedFilesystem(`inode ${this.inode.status.inode} ${cause}`);
  }
}

/** The written blocks of a file inside its size, ascending. Holes and uninitialised extents are left out. */
export async function* blockRuns(
  volume: Volume,
  inode: Inode,
  from = 0,
  to = Number.POSITIVE_INFINITY,
): AsyncGenerator<BlockRun> {
  const end = Math.min(to, Math.ceil(inode.status.sizeBytes / volume.superblock.blockBytes));
  if (from >= end) return;
  const walk = new MapWalk(volume, inode, from, end);
  yield* inode.flags & INODE_FLAGS.extents ? walk.extents(inode.pointers, 0, 2 ** 32) : walk.indirect();
}

/** A block that must exist, of a directory or the journal. */
export async function readFileBlock(volume: Volume, inode: Inode, logical: number): Promise<Buffer> {
  for await (const run of blockRuns(volume, inode, logical, logical + 1))
    return volume.readBlock(run.physical);
  throw damagedFilesystem(`inode ${inode.status.inode} has no block ${logical}`);
}
