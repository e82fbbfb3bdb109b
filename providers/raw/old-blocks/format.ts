import { crc32 } from "@node-rs/crc32";
import { blob, nu64, struct, u32 } from "@solana/buffer-layout";
import { isZero } from "../../../protocol/copy.js";
import { damaged, FORMAT_VERSION, refuseNewer } from "../lun-files.js";

// The bytes of an old-block file, as docs/formats/raw.md describes them.

export const HEADER_BYTES = 44;
/** The header has a page to itself, since it alone is ever rewritten. */
export const FIRST_RECORD_POSITION = 4096;
export const MAX_TABLE_BYTES = 4096;
export const CHECKSUM_BYTES = 4;
const MAGIC = "RLUN-OLD";
const TABLE_START = 8;
const ENTRY_BYTES = 8;
const MAX_ENTRIES = (MAX_TABLE_BYTES - TABLE_START) / ENTRY_BYTES;
const MAX_RECORD_DATA_BYTES = 4 * 1024 * 1024;

/** Stand in for the position of a block that has no data in the file. */
export const ZEROES = -1;
export const LOST = -2;
/** By an entry's kind. Kind 0 has data. */
const PLACES = [undefined, ZEROES, LOST] as const;

export interface Geometry {
  /** Hexadecimal; also in the file's name. */
  readonly id: string;
  readonly blockBytes: number;
  readonly sizeBytes: number;
}

export interface OldBlock {
  readonly block: number;
  /** `blockBytes` long; `undefined` if damage destroyed it. */
  readonly data: Buffer | undefined;
}

export interface RecordTable {
  /** `place` is the position of the data, ZEROES or LOST. */
  readonly entries: readonly { readonly block: number; readonly place: number }[];
  readonly endPosition: number;
}

interface RawHeader {
  magic: Uint8Array;
  version: number;
  blockBytes: number;
  id: Uint8Array;
  sizeBytes: number;
  durableBytes: number;
}

const headerLayout = struct<RawHeader>([
  blob(8, "magic"),
  u32("version"),
  u32("blockBytes"),
  blob(8, "id"),
  nu64("sizeBytes"),
  nu64("durableBytes"),
]);

export function blocksPerRecord(blockBytes: number): number {
  return Math.min(MAX_ENTRIES, MAX_RECORD_DATA_BYTES / blockBytes);
}

export function encodeHeader(geometry: Geometry, durableBytes: number): Buffer {
  const bytes = Buffer.alloc(HEADER_BYTES);
  const id = Buffer.from(geometry.id, "hex");
  headerLayout.encode(
    { ...geometry, magic: Buffer.from(MAGIC), version: FORMAT_VERSION, id, durableBytes },
    bytes,
  );
  bytes.writeUInt32LE(crc32(bytes.subarray(0, headerLayout.span)), headerLayout.span);
  return bytes;
}

export function decodeHeader(bytes: Buffer, path: string): Geometry & { durableBytes: number } {
  const { version, id, blockBytes, sizeBytes, durableBytes } = headerLayout.decode(bytes);
  const isIntact = crc32(bytes.subarray(0, headerLayout.span)) === bytes.readUInt32LE(headerLayout.span);
  if (!isIntact || bytes.toString("latin1", 0, 8) !== MAGIC) throw damaged(path, "has a damaged header");
  refuseNewer(path, version);
  return { id: Buffer.from(id).toString("hex"), blockBytes, sizeBytes, durableBytes };
}

/** Binds bytes to their file and to a position or block, so that leftovers and guest data never pass. */
function checksum(geometry: Geometry, number: number, bytes: Buffer): number {
  const prefix = Buffer.alloc(16);
  prefix.write(geometry.id, "hex");
  prefix.writeUIntLE(number, 8, 6);
  return crc32(bytes, crc32(prefix));
}

export function encodeRecord(geometry: Geometry, position: number, blocks: readonly OldBlock[]): Buffer {
  const table = Buffer.alloc(TABLE_START + blocks.length * ENTRY_BYTES);
  const parts: Buffer[] = [table];
  table.writeUInt32LE(blocks.length, CHECKSUM_BYTES);
  for (const [index, { block, data }] of blocks.entries()) {
    const place = data === undefined ? LOST : isZero(data) ? ZEROES : undefined;
    table.writeUIntLE(block, TABLE_START + index * ENTRY_BYTES, 6);
    table.writeUInt16LE(PLACES.indexOf(place), TABLE_START + index * ENTRY_BYTES + 6);
    if (data === undefined || place === ZEROES) continue;
    const trailer = Buffer.alloc(CHECKSUM_BYTES);
    trailer.writeUInt32LE(checksum(geometry, block, data));
    parts.push(data, trailer);
  }
  table.writeUInt32LE(checksum(geometry, position, table.subarray(CHECKSUM_BYTES)));
  return Buffer.concat(parts);
}

/** `undefined` unless `bytes` start with the intact table of a record at that position. */
export function decodeTable(geometry: Geometry, position: number, bytes: Buffer): RecordTable | undefined {
  const count = bytes.length < TABLE_START ? 0 : bytes.readUInt32LE(CHECKSUM_BYTES);
  const tableBytes = TABLE_START + count * ENTRY_BYTES;
  if (count === 0 || count > blocksPerRecord(geometry.blockBytes) || tableBytes > bytes.length)
    return undefined;
  if (bytes.readUInt32LE(0) !== checksum(geometry, position, bytes.subarray(CHECKSUM_BYTES, tableBytes))) {
    return undefined;
  }
  const entries = [];
  let endPosition = position + tableBytes;
  for (let at = TABLE_START; at < tableBytes; at += ENTRY_BYTES) {
    const block = bytes.readUIntLE(at, 6);
    const kind = bytes.readUInt16LE(at + 6);
    if (kind >= PLACES.length || block * geometry.blockBytes >= geometry.sizeBytes) return undefined;
    entries.push({ block, place: PLACES[kind] ?? endPosition });
    if (kind === 0) endPosition += geometry.blockBytes + CHECKSUM_BYTES;
  }
  return { entries, endPosition };
}

/** The data at the start of `bytes`, if the checksum that follows it is right. */
export function decodeBlock(geometry: Geometry, block: number, bytes: Buffer): Buffer | undefined {
  if (bytes.length < geometry.blockBytes + CHECKSUM_BYTES) return undefined;
  const data = bytes.subarray(0, geometry.blockBytes);
  return bytes.readUInt32LE(data.length) === checksum(geometry, block, data) ? data : undefined;
}
