/**
 * A pack is a header, a table and chunks. Maps name data by pack and slot, and those addresses never
 * change: prune writes the next generation of a pack with only the slots in use, and touches no map.
 */
import { crc32c } from "@node-rs/crc32";
import { listObjects, type ObjectStorage, type StoredObject } from "../storage/object-storage.js";
import { CHUNK_BYTES, type Chunk, type ChunkInfo } from "./chunk.js";
import { DamagedObjectError, FORMAT_VERSION, refuseNewerFormat } from "./errors.js";

export const MAX_PACK_CHUNKS = 2048;
export const PACK_ID_BYTES = 8;
const MAGIC = "RLUNPACK";
const HEADER_BYTES = 24;
const ENTRY_BYTES = 16;
const CHECKSUM_BYTES = 4;
export const MAX_TABLE_BYTES = HEADER_BYTES + MAX_PACK_CHUNKS * ENTRY_BYTES + CHECKSUM_BYTES;
const KEY = /^packs\/([0-9a-f]{2})\/(\1[0-9a-f]{14})\.(0|[1-9]\d{0,8})$/;

export interface Address {
  /** Sixteen hexadecimal digits. */
  readonly pack: string;
  readonly slot: number;
}

export interface PackName {
  readonly pack: string;
  readonly generation: number;
}

export interface PlacedChunk extends ChunkInfo {
  readonly offsetBytes: number;
}

export interface PackTable {
  readonly key: string;
  /** By number, ascending. */
  readonly chunks: ReadonlyMap<number, PlacedChunk>;
  readonly sizeBytes: number;
}

function packPrefix(pack: string): string {
  return `packs/${pack.slice(0, 2)}/${pack}.`;
}

export function packKey({ pack, generation }: PackName): string {
  return `${packPrefix(pack)}${generation}`;
}

/** Which generation was lost cannot be known. */
export function missingPack(pack: string): DamagedObjectError {
  return new DamagedObjectError(packPrefix(pack).slice(0, -1), "is missing");
}

export type StoredPack = PackName & StoredObject;

/** For each pack, or the one named, its generations from the newest. Only an interrupted prune leaves several. */
export async function* listPacks(storage: ObjectStorage, only?: string): AsyncGenerator<StoredPack[]> {
  let group: StoredPack[] = [];
  for await (const object of listObjects(storage, only ? packPrefix(only) : "packs/")) {
    const match = KEY.exec(object.key);
    if (!match) continue;
    if (group[0] && group[0].pack !== match[2]) {
      yield group;
      group = [];
    }
    group.push({ ...object, pack: match[2]!, generation: Number(match[3]) });
    group.sort((a, b) => b.generation - a.generation);
  }
  if (group.length > 0) yield group;
}

export function encodePack({ pack, generation }: PackName, chunks: readonly Chunk[]): Buffer {
  const tableEnd = HEADER_BYTES + chunks.length * ENTRY_BYTES;
  const head = Buffer.alloc(tableEnd + CHECKSUM_BYTES);
  head.write(MAGIC, "latin1");
  head.writeUInt16LE(FORMAT_VERSION, 8);
  head.writeUInt16LE(chunks.length, 10);
  head.writeUInt32LE(generation, 12);
  head.write(pack, 16, "hex");
  for (const [index, chunk] of chunks.entries()) {
    const at = HEADER_BYTES + index * ENTRY_BYTES;
    head.writeUInt16LE(chunk.number, at);
    head.writeUInt16LE(chunk.mask, at + 2);
    head.writeUInt32LE(chunk.storedBytes, at + 4);
    head.writeUInt32LE(chunk.plainBytes, at + 8);
    head.writeUInt32LE(chunk.checksum, at + 12);
  }
  head.writeUInt32LE(crc32c(head.subarray(0, tableEnd)), tableEnd);
  return Buffer.concat([head, ...chunks.map(({ stored }) => stored)]);
}

/** From the first bytes of a pack: `MAX_TABLE_BYTES` are always enough. */
export function decodeTable(name: PackName, head: Buffer): PackTable {
  const key = packKey(name);
  const tableEnd = HEADER_BYTES + (head.length >= HEADER_BYTES ? head.readUInt16LE(10) : 0) * ENTRY_BYTES;
  if (
    tableEnd + CHECKSUM_BYTES > head.length ||
    crc32c(head.subarray(0, tableEnd)) !== head.readUInt32LE(tableEnd) ||
    head.toString("latin1", 0, 8) !== MAGIC
  ) {
    throw new DamagedObjectError(key, "fails the checksum of its table");
  }
  refuseNewerFormat(key, head.readUInt16LE(8));
  if (head.toString("hex", 16, HEADER_BYTES) !== name.pack || head.readUInt32LE(12) !== name.generation) {
    throw new DamagedObjectError(key, "holds another pack");
  }
  const chunks = new Map<number, PlacedChunk>();
  let offsetBytes = tableEnd + CHECKSUM_BYTES;
  for (let at = HEADER_BYTES, previous = -1; at < tableEnd; at += ENTRY_BYTES) {
    const number = head.readUInt16LE(at);
    const mask = head.readUInt16LE(at + 2);
    const storedBytes = head.readUInt32LE(at + 4);
    const plainBytes = head.readUInt32LE(at + 8);
    const inOrder = number > previous && number < MAX_PACK_CHUNKS;
    if (!inOrder || mask === 0 || storedBytes === 0 || storedBytes > plainBytes || plainBytes > CHUNK_BYTES) {
      throw new DamagedObjectError(key, "has a malformed table");
    }
    chunks.set(number, {
      number,
      mask,
      storedBytes,
      plainBytes,
      checksum: head.readUInt32LE(at + 12),
      offsetBytes,
    });
    offsetBytes += storedBytes;
    previous = number;
  }
  return { key, chunks, sizeBytes: offsetBytes };
}

export async function readTable(storage: ObjectStorage, name: PackName): Promise<PackTable | undefined> {
  const head = await storage.get(packKey(name), { offsetBytes: 0, lengthBytes: MAX_TABLE_BYTES });
  return head && decodeTable(name, head);
}

/** A whole pack, with a byte more than its table promises if there is one. Its chunks are not yet checked. */
export async function readPack(
  storage: ObjectStorage,
  name: PackName,
): Promise<{ table: PackTable; chunks: Chunk[]; overlong: boolean }> {
  const table = await readTable(storage, name);
  const bytes = table && (await storage.get(table.key, { offsetBytes: 0, lengthBytes: table.sizeBytes + 1 }));
  if (!table || !bytes) throw missingPack(name.pack);
  const chunks = [...table.chunks.values()].map((chunk) => ({
    ...chunk,
    stored: bytes.subarray(chunk.offsetBytes, chunk.offsetBytes + chunk.storedBytes),
  }));
  return { table, chunks, overlong: bytes.length > table.sizeBytes };
}
