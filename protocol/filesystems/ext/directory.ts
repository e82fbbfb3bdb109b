import { type DirectoryEntry, damagedFilesystem } from "../file-tree.js";
import { blockRuns, readFileBlock } from "./block-map.js";
import { chainCrc } from "./checksums.js";
import { INODE_FLAGS, type Inode, inlineOverflow } from "./inode.js";
import { nameHash } from "./name-hash.js";
import type { Volume } from "./volume.js";

const ENTRY_HEADER_BYTES = 8;
const TAIL_BYTES = 12;
const TAIL_MARK = Buffer.from([0, 0, 0, 0, TAIL_BYTES, 0, 0, 0xde]);
/** Where the table of hashes starts, after the entries that hide it from a linear reader. */
const ROOT_TABLE_AT = 32;
const NODE_TABLE_AT = 8;
const MAX_INDEX_LEVELS = 2;

function recordBytes(block: Buffer, at: number): number {
  const stored = block.readUInt16LE(at + 4);
  return block.length === 65536 && (stored === 0 || stored === 0xffff) ? 65536 : stored;
}

export class Directory {
  constructor(
    private readonly volume: Volume,
    private readonly inode: Inode,
  ) {}

  async *entries(): AsyncGenerator<DirectoryEntry> {
    const { volume, inode } = this;
    if (inode.flags & INODE_FLAGS.inlineData) {
      // The first four bytes are the parent's inode number.
      yield* this.parse(inode.pointers.subarray(4));
      yield* this.parse(inlineOverflow(inode));
      return;
    }
    for await (const { logical, physical, count } of blockRuns(volume, inode)) {
      for (let index = 0; index < count; index++) {
        const block = await volume.readBlock(physical + index);
        const indexed = (inode.flags & INODE_FLAGS.indexed) !== 0;
        if (indexed && logical + index === 0) this.indexTable(block, ROOT_TABLE_AT);
        else if (indexed && block.readUInt32LE(0) === 0 && recordBytes(block, 0) === block.length) {
          // Without checksums an empty leaf looks the same, and neither holds a name.
          if (inode.checksumSeed !== undefined) this.indexTable(block, NODE_TABLE_AT);
        } else yield* this.leaf(block);
      }
    }
  }

  /** The entries of the blocks where the index puts this name, or all if there is no usable index. */
  async *candidates(name: Buffer): AsyncGenerator<DirectoryEntry> {
    const { volume, inode } = this;
    const { indexedDirectories, unsignedHash, hashSeed } = volume.superblock;
    const kind = inode.flags & (INODE_FLAGS.indexed | INODE_FLAGS.casefold | INODE_FLAGS.inlineData);
    if (!indexedDirectories || kind !== INODE_FLAGS.indexed) return yield* this.entries();
    const root = await readFileBlock(volume, inode, 0);
    const table = this.indexTable(root, ROOT_TABLE_AT);
    const hash = nameHash(name, root[28]!, unsignedHash, hashSeed);
    const levels = root[30]!;
    if (hash === undefined || levels > MAX_INDEX_LEVELS) return yield* this.entries();
    yield* this.descend(table, levels, hash, new Set([0]));
  }

  private async *descend(
    table: Buffer,
    levels: number,
    hash: number,
    visited: Set<number>,
  ): AsyncGenerator<DirectoryEntry> {
    for (let at = 0; at < table.length; at += 8) {
      // An odd hash marks a block that goes on with names whose hash the block before it also holds.
      if (at > 0 && table.readUInt32LE(at) > hash + 1) return;
      if (at + 8 < table.length && table.readUInt32LE(at + 8) <= hash) continue;
      const logical = table.readUInt32LE(at + 4) & 0x0fffffff;
      if (visited.has(logical)) throw this.damaged("has a loop in its index");
      visited.add(logical);
      const block = await readFileBlock(this.volume, this.inode, logical);
      if (levels === 0) yield* this.leaf(block);
      else yield* this.descend(this.indexTable(block, NODE_TABLE_AT), levels - 1, hash, visited);
    }
  }

  /** Pairs of hash and block. In place of its hash, the first has the table's capacity and count. */
  private indexTable(block: Buffer, start: number): Buffer {
    const end = start + block.readUInt16LE(start + 2) * 8;
    const tail = start + block.readUInt16LE(start) * 8;
    const seed = this.inode.checksumSeed;
    if (end === start || end > tail || tail + (seed === undefined ? 0 : 8) > block.length) {
      throw this.damaged("has a malformed index");
    }
    if (seed !== undefined) {
      const checksum = chainCrc(seed, block.subarray(0, end), block.readUInt32LE(tail), 0);
      if (checksum !== block.readUInt32LE(tail + 4))
        throw this.damaged("has an index that fails its checksum");
    }
    return block.subarray(start, end);
  }

  private leaf(block: Buffer): Generator<DirectoryEntry> {
    const seed = this.inode.checksumSeed;
    if (seed === undefined) return this.parse(block);
    const body = block.subarray(0, -TAIL_BYTES);
    const marked = block.subarray(-TAIL_BYTES, -4).equals(TAIL_MARK);
    if (!marked || chainCrc(seed, body) !== block.readUInt32LE(block.length - 4)) {
      throw this.damaged("has a block that fails its checksum");
    }
    return this.parse(body);
  }

  private *parse(block: Buffer): Generator<DirectoryEntry> {
    for (let at = 0; at < block.length; ) {
      const length = at + ENTRY_HEADER_BYTES <= block.length ? recordBytes(block, at) : 0;
      const nameBytes = block[at + 6] ?? 0;
      if (length < ENTRY_HEADER_BYTES + nameBytes || length % 4 !== 0 || at + length > block.length) {
        throw this.damaged("has a malformed entry");
      }
      const id = block.readUInt32LE(at);
      const name = block.subarray(at + ENTRY_HEADER_BYTES, at + ENTRY_HEADER_BYTES + nameBytes);
      const isDots = nameBytes <= 2 && /^\.\.?$/.test(name.toString("latin1"));
      if (id !== 0 && !isDots) yield { id, name: Buffer.from(name) };
      at += length;
    }
  }

  private damaged(cause: string): Error {
    return damagedFilesystem(`directory ${this.inode.status.inode} ${cause}`);
  }
}
