/**
 * Replays a jbd2 journal without writing: one pass over the log notes where the newest committed copy
 * of each block lies, and reads of those blocks are then answered from the log. All of it is big-endian.
 */
import { counted } from "../../control/text.js";
import { RetrolunError } from "../../errors.js";
import { damagedFilesystem } from "../file-tree.js";
import { readFileBlock } from "./block-map.js";
import { chainCrc, crc32BigEndian, INITIAL_CRC, withZeroes } from "./checksums.js";
import { type Inode, readInode } from "./inode.js";
import type { Overlay, Volume } from "./volume.js";

const MAGIC = 0xc03b3998;
const HEADER_BYTES = 12;
const BLOCK_TYPE = { descriptor: 1, commit: 2, superblockV1: 3, superblockV2: 4, revoke: 5 };
const FEATURE = {
  revoke: 0x1,
  wide: 0x2,
  asyncCommit: 0x4,
  checksumV2: 0x8,
  checksumV3: 0x10,
  fastCommit: 0x20,
};
const TAG = { escaped: 0x1, sameUuid: 0x2, last: 0x8 };
const DEFAULT_FAST_COMMIT_BLOCKS = 256;
const MAX_RECORDS = 2 ** 21;

/**
 * "clean": nothing to replay. "replayed": all of it, in memory. "partly-replayed" and "not-replayed":
 * the newest changes may be missing, and a note says why.
 */
export type JournalState = "none" | "clean" | "replayed" | "partly-replayed" | "not-replayed";

export interface Replay {
  readonly state: JournalState;
  readonly note?: string;
  readonly overlay?: Overlay;
}

interface LoggedBlock {
  readonly position: number;
  readonly sequence: number;
  readonly escaped: boolean;
  readonly checksum: number;
}

class Log implements Overlay {
  transactions = 0;
  /** Why the newest changes may be missing. */
  shortfall: string | undefined;

  private readonly committed = new Map<number, LoggedBlock>();
  private readonly features: number;
  private readonly checksumSeed: number | undefined;
  private readonly sumsTransactions: boolean;
  private readonly first: number;
  private readonly end: number;
  private position: number;
  private sequence: number;
  private passedBlocks = 0;

  constructor(
    private readonly volume: Volume,
    private readonly inode: Inode,
    header: Buffer,
  ) {
    const type = header.readUInt32BE(4);
    const isSuperblock = type === BLOCK_TYPE.superblockV1 || type === BLOCK_TYPE.superblockV2;
    if (header.readUInt32BE(0) !== MAGIC || !isSuperblock || header.readUInt32BE(0xc) !== header.length) {
      throw damagedFilesystem("the journal has no superblock");
    }
    this.features = type === BLOCK_TYPE.superblockV2 ? header.readUInt32BE(0x28) : 0;
    this.sumsTransactions = type === BLOCK_TYPE.superblockV2 && (header.readUInt32BE(0x24) & 1) !== 0;
    if (this.features & (FEATURE.checksumV2 | FEATURE.checksumV3)) {
      this.checksumSeed = chainCrc(INITIAL_CRC, header.subarray(0x30, 0x40));
      if (
        chainCrc(INITIAL_CRC, withZeroes(header.subarray(0, 1024), 0xfc, 4)) !== header.readUInt32BE(0xfc)
      ) {
        throw damagedFilesystem("the journal's superblock fails its checksum");
      }
    }
    const unknown = this.features & ~Object.values(FEATURE).reduce((all, bit) => all | bit);
    if (unknown) {
      const message = `it has the unknown feature 0x${(unknown >>> 0).toString(16)}`;
      throw new RetrolunError("UNSUPPORTED_FEATURE", message);
    }
    this.first = header.readUInt32BE(0x14);
    this.end = header.readUInt32BE(0x10);
    this.sequence = header.readUInt32BE(0x18);
    this.position = header.readUInt32BE(0x1c);
    if (this.end > volume.superblock.blockCount) throw damagedFilesystem("the journal is impossibly large");
    if (this.features & FEATURE.fastCommit) {
      this.end -= header.readUInt32BE(0x54) || DEFAULT_FAST_COMMIT_BLOCKS;
      this.shortfall = "its fast commits, if any, were left out";
    }
    if (this.position !== 0 && (this.first < 1 || this.position < this.first || this.position >= this.end)) {
      throw damagedFilesystem("the journal starts outside itself");
    }
  }

  has(block: number): boolean {
    return this.committed.has(block);
  }

  async read(block: number): Promise<Buffer> {
    const { position, sequence, escaped, checksum } = this.committed.get(block)!;
    const bytes = Buffer.from(await readFileBlock(this.volume, this.inode, position));
    if (this.checksumSeed !== undefined) {
      const prefix = Buffer.alloc(4);
      prefix.writeUInt32BE(sequence);
      const actual = chainCrc(this.checksumSeed, prefix, bytes);
      if ((this.features & FEATURE.checksumV3 ? actual : actual & 0xffff) !== checksum) {
        throw damagedFilesystem(`the journal's copy of block ${block} fails its checksum`);
      }
    }
    if (escaped) bytes.writeUInt32BE(MAGIC);
    return bytes;
  }

  async scan(signal: AbortSignal | undefined): Promise<void> {
    if (this.position === 0) return;
    while (await this.scanTransaction(signal)) {
      this.transactions++;
      this.sequence = (this.sequence + 1) % 2 ** 32;
    }
  }

  /** False at the end of the log: a transaction without a sound commit block never happened. */
  private async scanTransaction(signal: AbortSignal | undefined): Promise<boolean> {
    const logged = new Map<number, LoggedBlock>();
    const revoked = new Set<number>();
    let sum = INITIAL_CRC;
    while (this.passedBlocks < this.end - this.first) {
      signal?.throwIfAborted();
      if (this.committed.size + logged.size + revoked.size > MAX_RECORDS) {
        throw new RetrolunError("JOURNAL_TOO_LARGE", `it changes more than ${MAX_RECORDS} blocks`);
      }
      const block = await readFileBlock(this.volume, this.inode, this.advance());
      if (block.readUInt32BE(0) !== MAGIC || block.readUInt32BE(8) !== this.sequence) return false;
      const type = block.readUInt32BE(4);
      if (type !== BLOCK_TYPE.descriptor && type !== BLOCK_TYPE.revoke && type !== BLOCK_TYPE.commit) {
        return false;
      }
      if (!this.passesChecksum(block, type === BLOCK_TYPE.commit, sum)) {
        this.shortfall = `transaction ${this.sequence} fails its checksum, so replay stopped there`;
        return false;
      }
      if (type === BLOCK_TYPE.commit) {
        for (const [target, copy] of logged) this.committed.set(target, copy);
        for (const target of revoked) this.committed.delete(target);
        return true;
      }
      if (type === BLOCK_TYPE.revoke) {
        for (const target of this.revocations(block)) revoked.add(target);
        continue;
      }
      if (this.sumsTransactions) sum = crc32BigEndian(sum, block);
      for (const [target, copy] of this.tags(block)) {
        logged.set(target, copy);
        if (!this.sumsTransactions) continue;
        sum = crc32BigEndian(sum, await readFileBlock(this.volume, this.inode, copy.position));
      }
    }
    return false;
  }

  private advance(): number {
    const { position } = this;
    this.position = position + 1 < this.end ? position + 1 : this.first;
    this.passedBlocks++;
    return position;
  }

  private passesChecksum(block: Buffer, isCommit: boolean, transactionSum: number): boolean {
    const at = isCommit ? 0x10 : block.length - 4;
    const stored = block.readUInt32BE(at);
    if (this.checksumSeed !== undefined)
      return chainCrc(this.checksumSeed, withZeroes(block, at, 4)) === stored;
    const hasSum = isCommit && this.sumsTransactions && block[0xc] !== 0;
    return !hasSum || stored === transactionSum;
  }

  private payloadEnd(block: Buffer): number {
    return block.length - (this.checksumSeed === undefined ? 0 : 4);
  }

  private *tags(block: Buffer): Generator<[number, LoggedBlock]> {
    const wide = (this.features & FEATURE.wide) !== 0;
    const v3 = (this.features & FEATURE.checksumV3) !== 0;
    // Version 2 tags have two bytes of padding, which is why there is a version 3.
    const tagBytes = v3 ? 16 : (wide ? 12 : 8) + (this.features & FEATURE.checksumV2 ? 2 : 0);
    for (let at = HEADER_BYTES; at + tagBytes <= this.payloadEnd(block); ) {
      const flags = block.readUInt16BE(at + 6);
      const target = block.readUInt32BE(at) + (wide ? block.readUInt32BE(at + 8) * 2 ** 32 : 0);
      const checksum = v3 ? block.readUInt32BE(at + 12) : block.readUInt16BE(at + 4);
      const escaped = (flags & TAG.escaped) !== 0;
      yield [target, { position: this.advance(), sequence: this.sequence, escaped, checksum }];
      if (flags & TAG.last) return;
      at += tagBytes + (flags & TAG.sameUuid ? 0 : 16);
    }
  }

  private *revocations(block: Buffer): Generator<number> {
    const end = block.readUInt32BE(HEADER_BYTES);
    if (end > this.payloadEnd(block)) throw damagedFilesystem("the journal has a malformed revocation");
    const recordBytes = this.features & FEATURE.wide ? 8 : 4;
    for (let at = HEADER_BYTES + 4; at + recordBytes <= end; at += recordBytes) {
      yield recordBytes === 8 ? Number(block.readBigUInt64BE(at)) : block.readUInt32BE(at);
    }
  }
}

const WAY_OUT = "recent changes may be missing: to get them, mount a clone or run e2fsck on one";
const UNREPLAYABLE = ["FILESYSTEM_DAMAGED", "UNSUPPORTED_FEATURE", "JOURNAL_TOO_LARGE"];

function notReplayed(cause: string): Replay {
  return {
    state: "not-replayed",
    note: `the journal needs replay and was not replayed (${cause}); ${WAY_OUT}`,
  };
}

export async function replayJournal(volume: Volume, signal: AbortSignal | undefined): Promise<Replay> {
  const { hasJournal, needsRecovery, journalInode } = volume.superblock;
  if (!needsRecovery) return { state: hasJournal ? "clean" : "none" };
  if (journalInode === 0) return notReplayed("it is on an external device");
  let log: Log;
  try {
    const inode = await readInode(volume, journalInode);
    log = new Log(volume, inode, await readFileBlock(volume, inode, 0));
    await log.scan(signal);
  } catch (error) {
    if (!(error instanceof RetrolunError && UNREPLAYABLE.includes(error.reason))) throw error;
    return notReplayed(error.message.split(";")[0]!);
  }
  const note = `replayed ${counted(log.transactions, "journal transaction")} in memory`;
  if (log.shortfall) {
    return { state: "partly-replayed", overlay: log, note: `${note}, but ${log.shortfall}; ${WAY_OUT}` };
  }
  return log.transactions > 0 ? { state: "replayed", overlay: log, note } : { state: "clean" };
}
