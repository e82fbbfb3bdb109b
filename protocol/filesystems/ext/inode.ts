import { damagedFilesystem, type FileStatus, type FileType } from "../file-tree.js";
import { chainCrc, withZeroes } from "./checksums.js";
import type { Volume } from "./volume.js";

export const INODE_FLAGS = {
  encrypted: 0x800,
  indexed: 0x1000,
  extents: 0x80000,
  inlineData: 0x10000000,
  casefold: 0x40000000,
};

const CLASSIC_INODE_BYTES = 128;
const ATTRIBUTE_MAGIC = 0xea020000;
const SYSTEM_ATTRIBUTE = 7;
const TYPES = new Map<number, FileType>([
  [0x1, "fifo"],
  [0x2, "character-device"],
  [0x4, "directory"],
  [0x6, "block-device"],
  [0x8, "file"],
  [0xa, "symlink"],
  [0xc, "socket"],
]);

export interface Inode {
  readonly status: FileStatus;
  readonly flags: number;
  /** The 60 bytes that hold block pointers, an extent tree's root, a short symlink or inline data. */
  readonly pointers: Buffer;
  /** The extended attributes stored in the inode. */
  readonly attributes: Buffer;
  /** Seeds the checksums of the file's own metadata blocks. Absent without metadata_csum. */
  readonly checksumSeed: number | undefined;
}

function passesChecksum(bytes: Buffer, seed: number, fieldsEnd: number): boolean {
  const cleared = withZeroes(bytes, 0x7c, 2);
  const low = bytes.readUInt16LE(0x7c);
  if (fieldsEnd < 0x84) return (chainCrc(seed, cleared) & 0xffff) === low;
  return chainCrc(seed, cleared.fill(0, 0x82, 0x84)) === low + bytes.readUInt16LE(0x82) * 0x10000;
}

export async function readInode(volume: Volume, number: number): Promise<Inode> {
  const { superblock } = volume;
  const { blockBytes, inodeBytes, inodesPerGroup } = superblock;
  const damaged = (cause: string): Error => damagedFilesystem(`inode ${number} ${cause}`);
  if (number < 1 || number > superblock.inodeCount) throw damaged("does not exist");
  const table = await volume.inodeTableBlock(Math.floor((number - 1) / inodesPerGroup));
  const at = ((number - 1) % inodesPerGroup) * inodeBytes;
  const block = await volume.readBlock(table + Math.floor(at / blockBytes));
  const bytes = block.subarray(at % blockBytes, (at % blockBytes) + inodeBytes);

  const fieldsEnd = CLASSIC_INODE_BYTES + (inodeBytes > CLASSIC_INODE_BYTES ? bytes.readUInt16LE(0x80) : 0);
  if (fieldsEnd > inodeBytes) throw damaged("has more fields than fit in it");
  let checksumSeed: number | undefined;
  if (superblock.checksumSeed !== undefined) {
    checksumSeed = chainCrc(superblock.checksumSeed, number, bytes.readUInt32LE(0x64));
    if (!passesChecksum(bytes, checksumSeed, fieldsEnd)) throw damaged("fails its checksum");
  }

  const mode = bytes.readUInt16LE(0);
  const type = TYPES.get(mode >> 12);
  const links = bytes.readUInt16LE(0x1a);
  if (!type || links === 0) throw damaged("is not in use");
  const hasLargeSize = type === "file" || superblock.largeDirectories;
  const sizeBytes = bytes.readUInt32LE(0x4) + (hasLargeSize ? bytes.readUInt32LE(0x6c) * 2 ** 32 : 0);
  if (sizeBytes > 2 ** 32 * blockBytes) throw damaged("has an impossible size");

  // The extra word holds two more bits of seconds, and above them the nanoseconds.
  const timeMs = (secondsAt: number, extraAt: number): number => {
    const extra = extraAt + 4 <= fieldsEnd ? bytes.readUInt32LE(extraAt) : 0;
    return (bytes.readInt32LE(secondsAt) + (extra & 3) * 2 ** 32) * 1000 + (extra >>> 2) / 1e6;
  };
  return {
    status: {
      inode: number,
      type,
      mode: mode & 0o7777,
      uid: bytes.readUInt16LE(0x2) + bytes.readUInt16LE(0x78) * 0x10000,
      gid: bytes.readUInt16LE(0x18) + bytes.readUInt16LE(0x7a) * 0x10000,
      links,
      sizeBytes,
      modifiedMs: timeMs(0x10, 0x88),
      accessedMs: timeMs(0x8, 0x8c),
    },
    flags: bytes.readUInt32LE(0x20),
    pointers: bytes.subarray(0x28, 0x64),
    attributes: bytes.subarray(fieldsEnd),
    checksumSeed,
  };
}

/** The inline data that does not fit in `pointers`: the attribute "system.data". */
export function inlineOverflow({ attributes, status }: Inode): Buffer {
  const present = attributes.length >= 4 && attributes.readUInt32LE(0) === ATTRIBUTE_MAGIC;
  const entries = attributes.subarray(present ? 4 : attributes.length);
  for (let at = 0; at + 16 <= entries.length && entries.readUInt32LE(at) !== 0; ) {
    const nameEnd = at + 16 + entries[at]!;
    if (entries[at + 1] === SYSTEM_ATTRIBUTE && entries.toString("latin1", at + 16, nameEnd) === "data") {
      const start = entries.readUInt16LE(at + 2);
      const length = entries.readUInt32LE(at + 8);
      if (length > 0 && start + length > entries.length) break;
      return entries.subarray(start, start + length);
    }
    at = Math.ceil(nameEnd / 4) * 4;
  }
  throw damagedFilesystem(`inode ${status.inode} has lost its inline data`);
}
