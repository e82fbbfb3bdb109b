import { setImmediate } from "node:timers/promises";
import type { BlockDevice, Completion } from "./block-device.js";
import { DeviceError } from "./errors.js";
import { SpareBuffers } from "./spare-buffers.js";
import { settle } from "./tasks.js";

export interface CopyRange {
  readonly offsetBytes: number;
  readonly lengthBytes: number;
  /** Known to read as zeroes, so the source is not asked. */
  readonly zero?: boolean;
}

/** Ascending and not overlapping. */
export type CopyRanges = Iterable<CopyRange> | AsyncIterable<CopyRange>;

export type CopySource = Pick<BlockDevice, "sizeBytes" | "read" | "extents">;
export type CopyTarget = Pick<BlockDevice, "write" | "zero">;

export interface CopyProgress {
  /** The end of the last range that has reached the target. */
  readonly positionBytes: number;
  readonly readBytes: number;
  readonly writtenBytes: number;
}

export interface CopyOptions {
  /** By default the whole source. Whatever lies past the source's end is left out. */
  readonly ranges?: CopyRanges;
  /** The target reads as zeroes already: holes and blocks of zeroes are skipped instead of zeroed. */
  readonly targetIsZero?: boolean;
  /**
   * The unit in which zeroes are found: a power of two up to 2 MiB, by default 4 KiB. If the ranges
   * are aligned to it, so is every call to the target, but for the source's end.
   */
  readonly blockBytes?: number;
  readonly onProgress?: (progress: CopyProgress) => void;
  readonly signal?: AbortSignal;
}

/** Each batch costs both processes a few wakeups. Larger ones are no faster. */
const BATCH_BYTES = 4 * 2 ** 20;
const BATCH_RANGES = 128;
const BATCHES_IN_FLIGHT = 4;
/** The longest `zero` or `extents` call: it fits NBD's 32-bit length. */
const SPAN_BYTES = 2 ** 30;
const ZEROES = Buffer.alloc(BATCH_BYTES);
const buffers = new SpareBuffers();

/**
 * Copies to the same offsets of `target`, in 16 MiB of buffers. Reads run ahead and writes overlap, but
 * the target is called in ascending order, so it may be a stream. Nothing is flushed, and nothing is
 * still under way once the promise settles.
 */
export async function copy(
  source: CopySource,
  target: CopyTarget,
  options: CopyOptions = {},
): Promise<CopyProgress> {
  const { blockBytes = 4096, targetIsZero = false, signal, onProgress } = options;
  const progress = { positionBytes: 0, readBytes: 0, writtenBytes: 0 };
  const inFlight: { buffer: Buffer; end: number; done: Promise<void> }[] = [];
  let turn: Promise<unknown> = Promise.resolve();

  async function load({ offsetBytes, lengthBytes }: CopyRange, data: Buffer): Promise<void> {
    await source.read(offsetBytes, data);
    progress.readBytes += lengthBytes;
  }

  function store(range: CopyRange, data: Buffer | undefined, writes: Completion[]): void {
    for (const run of data ? zeroRuns(range.offsetBytes, data, blockBytes) : [range]) {
      if (!run.zero) {
        const start = run.offsetBytes - range.offsetBytes;
        writes.push(target.write(run.offsetBytes, data!.subarray(start, start + run.lengthBytes)));
        progress.writtenBytes += run.lengthBytes;
      } else if (!targetIsZero) writes.push(target.zero(run.offsetBytes, run.lengthBytes));
    }
  }

  function start(batch: CopyRange[], buffer: Buffer): Promise<void> {
    let used = 0;
    const slices = batch.map(({ zero, lengthBytes }) => {
      if (zero) return undefined;
      used += lengthBytes;
      return buffer.subarray(used - lengthBytes, used);
    });
    const reads = batch.map((range, index) => slices[index] && load(range, slices[index]));
    const writes: Completion[] = [];
    turn = settle([turn, ...reads]).then(() => {
      for (const [index, range] of batch.entries()) store(range, slices[index], writes);
    });
    const done = turn.finally(() => settle(writes)).then(() => undefined);
    done.catch(() => undefined); // Reported when the batch is retired.
    return done;
  }

  async function retire(): Promise<Buffer> {
    const { buffer, end, done } = inFlight.shift()!;
    await done;
    progress.positionBytes = end;
    onProgress?.({ ...progress });
    return buffer;
  }

  try {
    const ranges = options.ranges ?? [{ offsetBytes: 0, lengthBytes: source.sizeBytes }];
    for await (const batch of batches(source, ranges, blockBytes)) {
      const buffer = inFlight.length < BATCHES_IN_FLIGHT ? buffers.take(BATCH_BYTES) : await retire();
      // Devices that answer inside the call would otherwise starve signals and timers.
      await setImmediate();
      signal?.throwIfAborted();
      const last = batch.at(-1)!;
      inFlight.push({ buffer, end: last.offsetBytes + last.lengthBytes, done: start(batch, buffer) });
    }
    while (inFlight.length > 0) buffers.giveBack(await retire());
    signal?.throwIfAborted();
    return progress;
  } finally {
    await Promise.allSettled(inFlight.map(({ done }) => done));
  }
}

export function isZero(data: Buffer, start = 0, end = data.length): boolean {
  if (start < end && (data[start] !== 0 || data[end - 1] !== 0)) return false;
  for (let from = start; from < end; from += ZEROES.length) {
    const length = Math.min(ZEROES.length, end - from);
    if (data.compare(ZEROES, 0, length, from, from + length) !== 0) return false;
  }
  return true;
}

/** Splits data into alternating runs of zero and other blocks. */
function zeroRuns(offsetBytes: number, data: Buffer, blockBytes: number): CopyRange[] {
  if (isZero(data)) return [{ offsetBytes, lengthBytes: data.length, zero: true }];
  const runs: { offsetBytes: number; lengthBytes: number; zero: boolean }[] = [];
  for (let start = 0; start < data.length; ) {
    const end = Math.min(data.length, start + blockBytes - ((offsetBytes + start) % blockBytes));
    const zero = isZero(data, start, end);
    const last = runs.at(-1);
    if (last?.zero === zero) last.lengthBytes += end - start;
    else runs.push({ offsetBytes: offsetBytes + start, lengthBytes: end - start, zero });
    start = end;
  }
  return runs;
}

/** Groups the work so that each group's data fits one buffer. */
async function* batches(
  source: CopySource,
  ranges: CopyRanges,
  blockBytes: number,
): AsyncGenerator<CopyRange[]> {
  let batch: CopyRange[] = [];
  let dataBytes = 0;
  for await (const range of ranges) {
    const end = Math.min(source.sizeBytes, range.offsetBytes + range.lengthBytes);
    for (let position = range.offsetBytes; position < end; ) {
      // Asking about a short range costs as much as reading it.
      const parts =
        range.zero || end - position < BATCH_BYTES
          ? [{ end, zero: range.zero === true }]
          : await allocation(source, position, end, blockBytes);
      for (const part of parts) {
        const step = part.zero ? SPAN_BYTES : BATCH_BYTES;
        while (position < part.end) {
          const lengthBytes = Math.min(part.end - position, step - (position % step));
          const neededBytes = part.zero ? 0 : lengthBytes;
          if (batch.length === BATCH_RANGES || dataBytes + neededBytes > BATCH_BYTES) {
            yield batch;
            batch = [];
            dataBytes = 0;
          }
          batch.push({ offsetBytes: position, lengthBytes, zero: part.zero });
          dataBytes += neededBytes;
          position += lengthBytes;
        }
      }
    }
  }
  if (batch.length > 0) yield batch;
}

/** Consecutive parts from `start`, at least one. Only whole blocks count as zero. */
async function allocation(
  source: CopySource,
  start: number,
  end: number,
  blockBytes: number,
): Promise<{ end: number; zero: boolean }[]> {
  const parts: { end: number; zero: boolean }[] = [];
  const roundUp = (offset: number): number => Math.min(end, Math.ceil(offset / blockBytes) * blockBytes);
  const extend = (to: number, zero: boolean): void => {
    const last = parts.at(-1);
    if (to <= (last?.end ?? start)) return;
    if (last?.zero === zero) last.end = to;
    else parts.push({ end: to, zero });
  };
  let position = start;
  for (const extent of await source.extents(start, Math.min(end - start, SPAN_BYTES))) {
    position += extent.lengthBytes;
    if (extent.zero) extend(position >= end ? end : position - (position % blockBytes), true);
    else extend(roundUp(position), false);
  }
  if (position === start) throw new DeviceError("EIO", `the source reports no extent at offset ${start}`);
  if (parts.length === 0) extend(roundUp(position), false);
  return parts;
}
