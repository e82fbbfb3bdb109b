import type { Extent } from "../../../protocol/block-device.js";
import { BLOCK_BYTES } from "../log/segment.js";
import type { DiffPage } from "../types.js";
import { ALLOCATED_ZERO, FANOUT, HOLE, isAddress, UNSAVED } from "./page.js";
import { Root } from "./root.js";
import type { MapWalker } from "./walk.js";

const DATA = UNSAVED;
/** Bounds one answer's memory and time; the caller asks again for the rest. */
const MAX_EXTENTS = 8192;
const MAX_EXTENT_LEAVES = 4096;

interface Run {
  readonly offset: number;
  length: number;
  /** HOLE, ALLOCATED_ZERO or DATA. */
  readonly kind: number;
}

interface Search {
  readonly startByte: number;
  readonly endByte: number;
  readonly maxRuns: number;
  readonly maxLeaves: number;
  /** Whether an allocated zero counts as a hole. */
  readonly zeroesAreAlike: boolean;
}

/** The runs in which `root` differs from `base`, and the offset up to which that list is complete. */
async function changedRuns(
  walker: MapWalker,
  root: Root,
  base: Root,
  search: Search,
): Promise<[Run[], number]> {
  const runs: Run[] = [];
  let { endByte, maxLeaves } = search;
  const plain = (entry: number): number => (search.zeroesAreAlike && entry === ALLOCATED_ZERO ? HOLE : entry);
  const add = (firstBlock: number, blockCount: number, entry: number, baseEntry: number): void => {
    if (plain(entry) === plain(baseEntry)) return;
    const offset = Math.max(firstBlock * BLOCK_BYTES, search.startByte);
    const length = Math.min((firstBlock + blockCount) * BLOCK_BYTES, endByte) - offset;
    if (length <= 0) return;
    const kind = isAddress(entry) ? DATA : plain(entry);
    const last = runs.at(-1);
    if (last?.kind === kind && last.offset + last.length === offset) last.length += length;
    else if (runs.length < search.maxRuns) runs.push({ offset, length, kind });
    else endByte = offset;
  };
  await walker.walk(root, [base], {
    enter({ address }, [other], firstBlock, blockCount) {
      if (firstBlock * BLOCK_BYTES >= endByte) return false;
      if ((firstBlock + blockCount) * BLOCK_BYTES <= search.startByte) return false;
      if (address > ALLOCATED_ZERO || other!.address > ALLOCATED_ZERO) return true;
      add(firstBlock, blockCount, address, other!.address);
      return false;
    },
    leaf({ addresses }, [other], firstBlock) {
      for (let index = 0; index < FANOUT; index++) {
        add(firstBlock + index, 1, addresses[index]!, other!.addresses[index]!);
      }
      if (--maxLeaves === 0) endByte = Math.min(endByte, (firstBlock + FANOUT) * BLOCK_BYTES);
      return undefined;
    },
  });
  return [runs, endByte];
}

export async function allocation(
  walker: MapWalker,
  root: Root,
  startByte: number,
  endByte: number,
): Promise<Extent[]> {
  const search = {
    startByte,
    endByte,
    maxRuns: MAX_EXTENTS,
    maxLeaves: MAX_EXTENT_LEAVES,
    zeroesAreAlike: false,
  };
  const [runs, reachedByte] = await changedRuns(walker, root, new Root(root.height), search);
  const extents: Extent[] = [];
  let position = startByte;
  const holeUpTo = (offset: number): void => {
    if (offset > position) extents.push({ lengthBytes: offset - position, hole: true, zero: true });
  };
  for (const { offset, length, kind } of runs) {
    holeUpTo(offset);
    extents.push({ lengthBytes: length, hole: false, zero: kind !== DATA });
    position = offset + length;
  }
  holeUpTo(reachedByte);
  return extents;
}

export async function difference(
  walker: MapWalker,
  from: Root,
  to: Root,
  range: { startByte: number; endByte: number; maxRuns: number },
): Promise<DiffPage> {
  const [runs, reachedByte] = await changedRuns(walker, to, from, {
    ...range,
    maxLeaves: Infinity,
    zeroesAreAlike: true,
  });
  const extents = runs.map(({ offset, length, kind }) => ({ offset, length, zero: kind !== DATA }));
  return reachedByte < range.endByte ? { extents, next: reachedByte } : { extents };
}
