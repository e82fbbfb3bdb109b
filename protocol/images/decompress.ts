import { createContext, Script } from "node:vm";
import { constants, inflateRawSync, inflateSync } from "node:zlib";
import { Decompress } from "fzstd";
import { errorCode } from "../errors.js";
import { corrupt } from "./refusals.js";

/** Yields at most one cluster, whatever the input claims. Unrelated bytes may follow the stream. */
export type Codec = (input: Buffer, clusterBytes: number) => Buffer;

const ZSTD_MAGIC = 0xfd2fb528;
const MAX_ZSTD_WINDOW_BYTES = 8 * 2 ** 20;
const MAX_ZSTD_MILLISECONDS = 2000;

export const deflateCodec: Codec = (input, clusterBytes) =>
  inflateRawSync(input, { ...zlibLimits(clusterBytes), finishFlush: constants.Z_SYNC_FLUSH });

export const zlibCodec: Codec = (input, clusterBytes) => inflateSync(input, zlibLimits(clusterBytes));

export const zstdCodec: Codec = (input, clusterBytes) =>
  withDeadline(() => {
    const cluster = Buffer.allocUnsafe(clusterBytes);
    let filled = 0;
    for (let rest = input; filled < clusterBytes; ) {
      const frame = rest.subarray(0, zstdFrameBytes(rest));
      new Decompress((block) => {
        cluster.set(block, filled); // Throws when the cluster overflows.
        filled += block.length;
      }).push(frame, true);
      rest = rest.subarray(frame.length);
    }
    return cluster;
  });

export function decompressCluster(
  codec: Codec,
  input: Buffer,
  cluster: { path: string; position: number; clusterBytes: number; neededBytes: number },
): Buffer {
  let cause: unknown;
  try {
    const output = codec(input, cluster.clusterBytes);
    if (output.length >= cluster.neededBytes) return output;
  } catch (error) {
    cause = error;
  }
  const what = `the compressed data at byte ${cluster.position} is damaged or cut short`;
  throw Object.assign(corrupt(cluster.path, what), { cause });
}

function zlibLimits(clusterBytes: number): { maxOutputLength: number; chunkSize: number } {
  // One spare byte saves zlib a second buffer in which to find the end.
  return { maxOutputLength: clusterBytes, chunkSize: clusterBytes + 1 };
}

/** Walks a frame's headers: fzstd would allocate any window, and would take trailing bytes for a frame. */
function zstdFrameBytes(input: Buffer): number {
  if (input.readUInt32LE(0) !== ZSTD_MAGIC) throw new Error("not a zstd frame");
  const flags = input.readUInt8(4);
  const singleSegment = (flags >> 5) & 1;
  const sizeAt = 6 - singleSegment + [0, 1, 2, 4][flags & 3]!;
  const sizeFieldBytes = [singleSegment, 2, 4, 8][flags >> 6]!;
  const windowBytes = singleSegment
    ? input.readUIntLE(sizeAt, Math.min(sizeFieldBytes, 6))
    : 2 ** (10 + (input.readUInt8(5) >> 3));
  if (windowBytes > MAX_ZSTD_WINDOW_BYTES) throw new Error("the zstd window is too large");
  let end = sizeAt + sizeFieldBytes;
  for (let last = 0; !last; ) {
    const block = input.readUIntLE(end, 3);
    const isRepeatedByte = ((block >> 1) & 3) === 1;
    last = block & 1;
    end += 3 + (isRepeatedByte ? 1 : block >> 3);
  }
  const checksumBytes = flags & 4;
  return end + checksumBytes;
}

let watchdog: { script: Script; context: { work?: () => Buffer } } | undefined;

/** fzstd does not bound a block's matches, so damaged input can keep it busy for minutes. */
function withDeadline(work: () => Buffer): Buffer {
  watchdog ??= { script: new Script("work()"), context: createContext() };
  watchdog.context.work = work;
  for (;;) {
    const started = process.cpuUsage();
    try {
      return watchdog.script.runInContext(watchdog.context, { timeout: MAX_ZSTD_MILLISECONDS });
    } catch (error) {
      // A process that was suspended meanwhile has not had its time yet.
      const starved = process.cpuUsage(started).user / 1000 < MAX_ZSTD_MILLISECONDS / 10;
      if (errorCode(error) !== "ERR_SCRIPT_EXECUTION_TIMEOUT" || !starved) throw error;
    }
  }
}
