import type { BlockDevice } from "../block-device.js";
import { DeviceError, RetrolunError } from "../errors.js";
import { BLOCK_BYTES } from "./chunk.js";

const EXTENTS_ASKED_BYTES = 2 ** 30;
const MAX_READ_BLOCKS = 256;

/** In bytes, as a diff gives it. */
export interface ChangedRange {
  readonly offset: number;
  readonly length: number;
  /** The range now reads as zeroes, so it is neither read nor stored. */
  readonly zero: boolean;
}

export type ChangedRanges = AsyncIterable<ChangedRange> | Iterable<ChangedRange>;

/** Whole blocks. One that must be read is at most 1 MiB. */
export interface BlockRange {
  readonly start: number;
  readonly end: number;
  readonly zero: boolean;
}

/** All of a device from an offset on. */
export async function* deviceRanges(device: BlockDevice, fromBytes: number): AsyncGenerator<ChangedRange> {
  for (let offset = fromBytes; offset < device.sizeBytes; ) {
    const extents = await device.extents(offset, Math.min(EXTENTS_ASKED_BYTES, device.sizeBytes - offset));
    if (extents.length === 0)
      throw new DeviceError("EIO", `the source reports no extent at offset ${offset}`);
    for (const { lengthBytes, zero } of extents) {
      yield { offset, length: lengthBytes, zero };
      offset += lengthBytes;
    }
  }
}

/** The caller's changes where both sizes reach, and from the block where they part, the device as it is. */
export async function* changesSince(
  device: BlockDevice,
  baseSizeBytes: number,
  changes: ChangedRanges,
): AsyncGenerator<ChangedRange> {
  const smaller = Math.min(baseSizeBytes, device.sizeBytes);
  const common = baseSizeBytes === device.sizeBytes ? smaller : smaller - (smaller % BLOCK_BYTES);
  let floor = 0;
  for await (const { offset, length, zero } of changes) {
    const end = offset + length;
    const whole = Number.isSafeInteger(offset) && Number.isSafeInteger(length) && length >= 0;
    if (!whole || offset < floor || end > Math.max(baseSizeBytes, device.sizeBytes)) {
      throw new RetrolunError(
        "INVALID_BACKUP",
        `the changed range at ${offset} of ${length} bytes is out of order or outside the device; make a full backup`,
      );
    }
    floor = end;
    if (length > 0 && offset < common) yield { offset, length: Math.min(end, common) - offset, zero };
  }
  yield* deviceRanges(device, common);
}

/** A block that a range only touches is read. */
export async function* toBlockRanges(ranges: AsyncIterable<ChangedRange>): AsyncGenerator<BlockRange> {
  let next = 0;
  function* emit(from: number, end: number, zero: boolean): Generator<BlockRange> {
    for (let start = Math.max(from, next); start < end; start = next) {
      next = zero ? end : Math.min(end, start + MAX_READ_BLOCKS);
      yield { start, end: next, zero };
    }
  }
  for await (const { offset, length, zero } of ranges) {
    const [from, to] = [offset / BLOCK_BYTES, (offset + length) / BLOCK_BYTES];
    if (zero) {
      yield* emit(Math.floor(from), Math.ceil(from), false);
      yield* emit(Math.ceil(from), Math.floor(to), true);
    }
    yield* emit(Math.floor(from), Math.ceil(to), false);
  }
}
