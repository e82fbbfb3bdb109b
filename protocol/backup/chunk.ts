import { promisify } from "node:util";
import { deflateRaw, inflateRaw } from "node:zlib";
import { crc32c } from "@node-rs/crc32";
import { DamagedObjectError } from "./errors.js";

export const BLOCK_BYTES = 4096;
export const CHUNK_SLOTS = 16;
export const CHUNK_BYTES = CHUNK_SLOTS * BLOCK_BYTES;

const MIN_COMPRESSED_BYTES = 128;
const SAMPLES = 2048;
const deflate = promisify(deflateRaw);
const inflate = promisify(inflateRaw);

export interface ChunkInfo {
  /** The chunk holds slots from `number * 16` of its pack. */
  readonly number: number;
  /** Bit n is set if the block of its nth slot is there. A map node has only bit 0. */
  readonly mask: number;
  /** Equal to `plainBytes` if the chunk is not compressed. */
  readonly storedBytes: number;
  readonly plainBytes: number;
  readonly checksum: number;
}

export interface Chunk extends ChunkInfo {
  readonly stored: Buffer;
}

export function countBits(mask: number): number {
  let count = 0;
  for (let rest = mask; rest !== 0; rest &= rest - 1) count++;
  return count;
}

/** Where a slot's block starts in the chunk's plain bytes. */
export function blockStart(mask: number, slotInChunk: number): number {
  return countBits(mask & ((1 << slotInChunk) - 1)) * BLOCK_BYTES;
}

/** Deflate is slowest on data that it cannot shrink, which has evenly spread bytes and no repeats. */
function looksRandom(plain: Buffer): boolean {
  if (plain.length < BLOCK_BYTES) return false;
  const counts = new Uint16Array(256);
  let equalPairs = 0;
  for (let sample = 0; sample < SAMPLES; sample++) {
    equalPairs += counts[plain[(sample * 4099) % plain.length]!]!++;
  }
  if (equalPairs > (1.1 * SAMPLES * SAMPLES) / 512) return false;
  return [1, 2, 3].every((quarter) => {
    const at = Math.floor((plain.length * quarter) / 4);
    return plain.indexOf(plain.subarray(at, at + 16)) === at;
  });
}

export async function encodeChunk(number: number, mask: number, plain: Buffer): Promise<Chunk> {
  let stored = plain;
  if (plain.length >= MIN_COMPRESSED_BYTES && !looksRandom(plain)) {
    const compressed = await deflate(plain, { level: 1, chunkSize: plain.length + 128 });
    // The copy lets go of zlib's much larger output buffer.
    if (compressed.length < plain.length * 0.97) stored = Buffer.from(compressed);
  }
  return {
    number,
    mask,
    stored,
    storedBytes: stored.length,
    plainBytes: plain.length,
    checksum: crc32c(stored),
  };
}

export async function decodeChunk(key: string, info: ChunkInfo, stored: Buffer): Promise<Buffer> {
  if (stored.length < info.storedBytes) throw new DamagedObjectError(key, "is cut short");
  if (crc32c(stored) !== info.checksum) {
    throw new DamagedObjectError(key, `fails the checksum of chunk ${info.number}`);
  }
  if (info.storedBytes === info.plainBytes) return stored;
  const options = { chunkSize: info.plainBytes + 64, maxOutputLength: info.plainBytes };
  const plain = await inflate(stored, options).catch(() => undefined);
  if (plain?.length !== info.plainBytes)
    throw new DamagedObjectError(key, `has a malformed chunk ${info.number}`);
  return plain;
}
