import {
  BLOCK_BYTES,
  MAX_RECORD_AREA_BYTES,
  RECORDS_POSITION,
  roundUpToBlock,
  segmentBytes,
} from "../log/segment.js";
import type { FileUse } from "./survey.js";

/** A file this empty is cheap to copy, so it is always worth it. */
const ALWAYS_WASTE_SHARE = 0.75;
/** Bounds the marks that one pack can need. */
const MAX_PACK_ADDRESSES = 2 ** 22;
const SMALL_FILES_PER_SEGMENT = 8;

export function isUnneeded(use: FileUse): boolean {
  return use.neededBlocks === 0 && use.neededRecordBytes === 0;
}

function sum(uses: readonly FileUse[], of: (use: FileUse) => number): number {
  return uses.reduce((total, use) => total + of(use), 0);
}

/** The size of the pack that would replace these files. */
export function packedBytes(uses: readonly FileUse[]): number {
  const blockCount = sum(uses, (use) => use.neededBlocks);
  const headBytes = RECORDS_POSITION + sum(uses, (use) => use.neededRecordBytes) + 4 * blockCount;
  return roundUpToBlock(headBytes) + blockCount * BLOCK_BYTES;
}

function wasteBytes(use: FileUse): number {
  return segmentBytes(use.file.segment) - packedBytes([use]);
}

function wasteShare(use: FileUse): number {
  return wasteBytes(use) / segmentBytes(use.file.segment);
}

/**
 * Chooses groups of neighbouring files, each to become one pack: the emptiest files, until the waste left
 * is within the tolerated share, and small files that can be joined. The most rewarding group comes first.
 */
export function planPacks(
  uses: readonly FileUse[],
  toleratedShare: number,
  segmentBlocks: number,
): FileUse[][] {
  let excessBytes =
    sum(uses, wasteBytes) - toleratedShare * sum(uses, (use) => segmentBytes(use.file.segment));
  const wasteful = new Set<FileUse>();
  for (const use of uses.toSorted((one, other) => wasteShare(other) - wasteShare(one))) {
    if (wasteBytes(use) <= 0 || (excessBytes <= 0 && wasteShare(use) < ALWAYS_WASTE_SHARE)) break;
    wasteful.add(use);
    excessBytes -= wasteBytes(use);
  }
  const groups: FileUse[][] = [[]];
  for (const use of uses) {
    const group = groups.at(-1)!;
    if (!wasteful.has(use) && use.neededBlocks >= segmentBlocks / SMALL_FILES_PER_SEGMENT) groups.push([]);
    else if (fitsOnePack([...group, use], segmentBlocks)) group.push(use);
    else groups.push([use]);
  }
  const gain = (group: FileUse[]): number => sum(group, wasteBytes) / packedBytes(group);
  return groups
    .filter((group) => group.length > 1 || group.some((use) => wasteful.has(use)))
    .sort((one, other) => gain(other) - gain(one));
}

function fitsOnePack(group: readonly FileUse[], segmentBlocks: number): boolean {
  return (
    group.length <= 256 &&
    sum(group, (use) => use.neededBlocks) <= segmentBlocks &&
    sum(group, (use) => use.neededRecordBytes) <= MAX_RECORD_AREA_BYTES &&
    group.at(-1)!.file.segment.end - group[0]!.file.segment.start <= MAX_PACK_ADDRESSES
  );
}
