import { DamagedObjectError } from "./errors.js";
import { type Address, PACK_ID_BYTES } from "./pack.js";

export const FANOUT = 2048;
/** Leaves are level 0. Four levels reach past any size that a number holds exactly. */
export const ROOT_LEVEL = 3;
/** In place of a pack: the blocks are zeroes. */
export const ZEROES = "0".repeat(PACK_ID_BYTES * 2);
const RUN_BYTES = 6 + PACK_ID_BYTES;

/** Consecutive blocks in consecutive slots, or above the leaves one child. In a node, `start` is relative to it. */
export interface Run extends Address {
  readonly start: number;
  readonly count: number;
}

/** `null` for a map with nothing in it. */
export type MapRoot = Address | null;

export function zeroRun(start: number, end: number): Run {
  return { start, count: end - start, pack: ZEROES, slot: 0 };
}

export function runEnd(run: Run): number {
  return run.start + run.count;
}

/** The part of a run from `from` up to `to`, which must overlap it. */
export function clipRun(run: Run, from: number, to: number): Run {
  const start = Math.max(run.start, from);
  const slot = run.pack === ZEROES ? 0 : run.slot + start - run.start;
  return { start, count: Math.min(runEnd(run), to) - start, pack: run.pack, slot };
}

/** Lengthens the last run instead, if this one carries on from it. */
export function appendRun(runs: Run[], run: Run): void {
  const last = runs.at(-1);
  const adjoins = last?.pack === run.pack && runEnd(last) === run.start;
  if (adjoins && (run.pack === ZEROES || last.slot + last.count === run.slot)) {
    runs[runs.length - 1] = { ...last, count: last.count + run.count };
  } else runs.push(run);
}

/** The index of the first run that ends after `position`. */
export function findRun(runs: readonly Run[], position: number): number {
  let low = 0;
  for (let high = runs.length; low < high; ) {
    const middle = (low + high) >>> 1;
    if (runEnd(runs[middle]!) > position) high = middle;
    else low = middle + 1;
  }
  return low;
}

export function encodeNode(runs: readonly Run[]): Buffer {
  const bytes = Buffer.alloc(runs.length * RUN_BYTES);
  for (const [index, run] of runs.entries()) {
    const at = index * RUN_BYTES;
    bytes.writeUInt16LE(run.start, at);
    bytes.writeUInt16LE(run.count, at + 2);
    bytes.writeUInt16LE(run.slot, at + 4);
    bytes.write(run.pack, at + 6, "hex");
  }
  return bytes;
}

export function decodeNode(key: string, bytes: Buffer, level: number): Run[] {
  const malformed = (): Error => new DamagedObjectError(key, "has a malformed map node");
  if (bytes.length % RUN_BYTES !== 0) throw malformed();
  const runs: Run[] = [];
  for (let at = 0, floor = 0; at < bytes.length; at += RUN_BYTES) {
    const run = {
      start: bytes.readUInt16LE(at),
      count: bytes.readUInt16LE(at + 2),
      slot: bytes.readUInt16LE(at + 4),
      pack: bytes.toString("hex", at + 6, at + RUN_BYTES),
    };
    if (run.start < floor || run.count < 1 || runEnd(run) > FANOUT) throw malformed();
    if (level > 0 && (run.count > 1 || run.pack === ZEROES)) throw malformed();
    floor = runEnd(run);
    runs.push(run);
  }
  return runs;
}
