import { crc32c } from "@node-rs/crc32";

export const INITIAL_CRC = 0xffffffff;

/** CRC-32C as ext4 and jbd2 chain it: without the usual inversions. A number stands for its four little-endian bytes. */
export function chainCrc(seed: number, ...parts: (Buffer | number)[]): number {
  let crc = ~seed >>> 0;
  for (const part of parts) crc = crc32c(typeof part === "number" ? littleEndian(part) : part, crc);
  return ~crc >>> 0;
}

export function littleEndian(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeUInt32LE(value);
  return bytes;
}

/** A copy with a checksum field cleared. */
export function withZeroes(bytes: Buffer, offset: number, length: number): Buffer {
  return Buffer.from(bytes).fill(0, offset, offset + length);
}

/** Guards group descriptors under the older uninit_bg feature. */
export function crc16(bytes: Buffer): number {
  let crc = 0xffff;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >>> 1) ^ 0xa001 : crc >>> 1;
  }
  return crc;
}

const BIG_ENDIAN_TABLE = Int32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte << 24;
  for (let bit = 0; bit < 8; bit++) crc = crc < 0 ? (crc << 1) ^ 0x04c11db7 : crc << 1;
  return crc;
});

/** Guards whole transactions under the first version of journal checksums. */
export function crc32BigEndian(seed: number, bytes: Buffer): number {
  let crc = seed;
  for (const byte of bytes) crc = (crc << 8) ^ BIG_ENDIAN_TABLE[(crc >>> 24) ^ byte]!;
  return crc >>> 0;
}
