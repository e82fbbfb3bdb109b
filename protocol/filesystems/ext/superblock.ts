import { RetrolunError } from "../../errors.js";
import { damagedFilesystem } from "../file-tree.js";
import { chainCrc, INITIAL_CRC } from "./checksums.js";

export const SUPERBLOCK_OFFSET_BYTES = 1024;
export const SUPERBLOCK_BYTES = 1024;

const COMPAT = { hasJournal: 0x4, dirIndex: 0x20, sparseSuper2: 0x200 };
const RO_COMPAT = { sparseSuper: 0x1, groupCrc16: 0x10, metadataChecksums: 0x400, sharedBlocks: 0x4000 };
const INCOMPAT = {
  fileType: 0x2,
  recover: 0x4,
  metaGroups: 0x10,
  extents: 0x40,
  wide: 0x80,
  multipleMountProtection: 0x100,
  flexGroups: 0x200,
  attributeInodes: 0x400,
  checksumSeed: 0x2000,
  largeDirectories: 0x4000,
  inlineData: 0x8000,
  encrypt: 0x10000,
  casefold: 0x20000,
};
const REFUSED_NAMES = new Map([
  [0x1, "compression"],
  [0x8, "journal_dev (it is another filesystem's external journal)"],
  [0x1000, "dirdata"],
]);

export interface Superblock {
  readonly blockBytes: number;
  readonly blockCount: number;
  readonly firstDataBlock: number;
  readonly blocksPerGroup: number;
  readonly inodeCount: number;
  readonly inodesPerGroup: number;
  readonly inodeBytes: number;
  readonly descriptorBytes: number;
  /** Descriptor blocks from this one on lie in their own groups (meta_bg). */
  readonly firstMetaGroup: number;
  readonly uuid: Buffer;
  /** Absent without metadata_csum. */
  readonly checksumSeed: number | undefined;
  readonly groupCrc16: boolean;
  readonly largeDirectories: boolean;
  readonly indexedDirectories: boolean;
  readonly sharedBlocks: boolean;
  readonly hashSeed: Buffer;
  readonly unsignedHash: boolean;
  readonly needsRecovery: boolean;
  /** 0 if the journal is on another device. */
  readonly journalInode: number;
  readonly hasJournal: boolean;
  readonly cleanlyUnmounted: boolean;
  readonly hasErrors: boolean;
  hasBackupIn(group: number): boolean;
}

function refuseUnknownFeatures(incompat: number): void {
  const unknown = incompat & ~Object.values(INCOMPAT).reduce((all, bit) => all | bit);
  if (unknown === 0) return;
  const names = Array.from({ length: 32 }, (_, bit) => 2 ** bit)
    .filter((flag) => unknown & flag)
    .map((flag) => REFUSED_NAMES.get(flag) ?? `0x${flag.toString(16)}`);
  throw new RetrolunError(
    "UNSUPPORTED_FEATURE",
    `the filesystem has the incompatible feature ${names.join(", ")}; attach the export with nbd-client and mount it read-only`,
  );
}

function isPowerOf(base: number, value: number): boolean {
  return value === 1 || (value > 1 && value % base === 0 && isPowerOf(base, value / base));
}

function checkGeometry(superblock: Superblock, minimumDescriptorBytes: number): void {
  const { blockBytes, blockCount, blocksPerGroup, inodesPerGroup, inodeBytes, descriptorBytes } = superblock;
  const groupCount = Math.ceil((blockCount - superblock.firstDataBlock) / blocksPerGroup);
  const checks = {
    "block size": blockBytes <= 65536,
    "inode size": inodeBytes >= 128 && inodeBytes <= blockBytes && isPowerOf(2, inodeBytes),
    "descriptor size":
      descriptorBytes >= minimumDescriptorBytes && descriptorBytes <= 1024 && isPowerOf(2, descriptorBytes),
    "group size": blocksPerGroup > 0 && inodesPerGroup > 0 && inodesPerGroup <= blockBytes * 8,
    "inode count": groupCount > 0 && superblock.inodeCount === groupCount * inodesPerGroup,
  };
  for (const [field, plausible] of Object.entries(checks)) {
    if (!plausible) throw damagedFilesystem(`the superblock's ${field} is impossible`);
  }
}

export function parseSuperblock(bytes: Buffer): Superblock {
  if (bytes.readUInt16LE(0x38) !== 0xef53) throw damagedFilesystem("the superblock has no magic number");
  const compat = bytes.readUInt32LE(0x5c);
  const incompat = bytes.readUInt32LE(0x60);
  const readOnlyCompat = bytes.readUInt32LE(0x64);
  const checksummed = (readOnlyCompat & RO_COMPAT.metadataChecksums) !== 0;
  if (checksummed && chainCrc(INITIAL_CRC, bytes.subarray(0, 0x3fc)) !== bytes.readUInt32LE(0x3fc)) {
    throw damagedFilesystem("the superblock fails its checksum");
  }
  refuseUnknownFeatures(incompat);
  const wide = (incompat & INCOMPAT.wide) !== 0;
  const uuid = bytes.subarray(0x68, 0x78);
  const seed = incompat & INCOMPAT.checksumSeed ? bytes.readUInt32LE(0x270) : chainCrc(INITIAL_CRC, uuid);
  const state = bytes.readUInt16LE(0x3a);
  const hasJournal = (compat & COMPAT.hasJournal) !== 0;
  const superblock: Superblock = {
    blockBytes: 1024 * 2 ** bytes.readUInt32LE(0x18),
    blockCount: bytes.readUInt32LE(0x4) + (wide ? bytes.readUInt32LE(0x150) * 2 ** 32 : 0),
    firstDataBlock: bytes.readUInt32LE(0x14),
    blocksPerGroup: bytes.readUInt32LE(0x20),
    inodeCount: bytes.readUInt32LE(0x0),
    inodesPerGroup: bytes.readUInt32LE(0x28),
    inodeBytes: bytes.readUInt32LE(0x4c) === 0 ? 128 : bytes.readUInt16LE(0x58),
    descriptorBytes: wide ? bytes.readUInt16LE(0xfe) : 32,
    firstMetaGroup: incompat & INCOMPAT.metaGroups ? bytes.readUInt32LE(0x104) : Number.POSITIVE_INFINITY,
    uuid,
    checksumSeed: checksummed ? seed : undefined,
    groupCrc16: (readOnlyCompat & RO_COMPAT.groupCrc16) !== 0,
    largeDirectories: (incompat & INCOMPAT.largeDirectories) !== 0,
    indexedDirectories: (compat & COMPAT.dirIndex) !== 0,
    sharedBlocks: (readOnlyCompat & RO_COMPAT.sharedBlocks) !== 0,
    hashSeed: bytes.subarray(0xec, 0xfc),
    unsignedHash: (bytes.readUInt32LE(0x160) & 0x2) !== 0,
    needsRecovery: hasJournal && (incompat & INCOMPAT.recover) !== 0,
    journalInode: bytes.readUInt32LE(0xe0),
    hasJournal,
    cleanlyUnmounted: (state & 0x1) !== 0,
    hasErrors: (state & 0x2) !== 0,
    hasBackupIn(group: number): boolean {
      if (group === 0) return true;
      if (compat & COMPAT.sparseSuper2) return [0x24c, 0x250].some((at) => bytes.readUInt32LE(at) === group);
      return !(readOnlyCompat & RO_COMPAT.sparseSuper) || [3, 5, 7].some((base) => isPowerOf(base, group));
    },
  };
  checkGeometry(superblock, wide ? 64 : 32);
  return superblock;
}
