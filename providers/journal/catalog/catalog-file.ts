import { crc32 } from "node:zlib";
import type { Disk, DiskFile } from "../../disk/disk.js";
import {
  decodeFileHeader,
  encodeFileHeader,
  FILE_HEADER_BYTES,
  type FileHeader,
  storeDamaged,
} from "../file-header.js";
import { ignore } from "../tasks.js";

/** A key and its value as JSON. "null" removes the key. */
export type Row = readonly [key: string, json: string];

/** Resident rows are kept in memory and indexed ones in Level. Apart, so that a reader can skip either kind. */
export const ChunkKind = { end: 0, resident: 1, indexed: 2 } as const;

export interface Chunk {
  readonly kind: number;
  readonly rows: readonly Row[];
}

const CHUNK_HEADER_BYTES = 16;

export interface CatalogFile extends FileHeader {
  readonly path: string;
  readonly sizeBytes: number;
}

/** The file appears under its name whole or not at all, so any fault in one is damage, never a torn write. */
export async function writeCatalogFile(
  disk: Disk,
  path: string,
  header: FileHeader,
  chunks: Iterable<Chunk> | AsyncIterable<Chunk>,
): Promise<CatalogFile> {
  const temporaryPath = `${path}.tmp`;
  const file = await disk.open(temporaryPath, "create");
  let sizeBytes = 0;
  const append = async (bytes: Buffer): Promise<void> => {
    await file.write(bytes, sizeBytes);
    sizeBytes += bytes.length;
  };
  try {
    await append(encodeFileHeader("RLUN-CAT", header));
    for await (const chunk of chunks) if (chunk.rows.length > 0) await append(encodeChunk(chunk, sizeBytes));
    await append(encodeChunk({ kind: ChunkKind.end, rows: [] }, sizeBytes));
    await file.sync();
    await disk.rename(temporaryPath, path);
  } catch (error) {
    await disk.remove(temporaryPath).catch(ignore);
    throw error;
  } finally {
    await file.close();
  }
  return { ...header, path, sizeBytes };
}

export async function inspectCatalogFile(disk: Disk, path: string): Promise<CatalogFile> {
  const file = await disk.open(path, "read");
  try {
    const header = decodeFileHeader("RLUN-CAT", await readWhole(file, path, 0, FILE_HEADER_BYTES), path);
    if (!header) throw storeDamaged(`the header of ${path} is damaged`);
    return { ...header, path, sizeBytes: await file.size() };
  } finally {
    await file.close();
  }
}

export async function* readChunks(disk: Disk, path: string, onlyKind?: number): AsyncGenerator<Chunk> {
  const file = await disk.open(path, "read");
  try {
    for (let position = FILE_HEADER_BYTES; ; ) {
      const header = await readWhole(file, path, position, CHUNK_HEADER_BYTES);
      const damaged = (): Error => storeDamaged(`${path} is damaged near byte ${position}`);
      if (header.readUInt32LE(12) !== headerChecksum(header, position)) throw damaged();
      const [kind, byteCount] = [header.readUInt32LE(0), header.readUInt32LE(4)];
      if (kind === ChunkKind.end) return;
      if (onlyKind === undefined || kind === onlyKind) {
        const payload = await readWhole(file, path, position + CHUNK_HEADER_BYTES, byteCount);
        if (crc32(payload) !== header.readUInt32LE(8)) throw damaged();
        yield { kind, rows: payload.toString().split("\n").map(decodeRow) };
      }
      position += CHUNK_HEADER_BYTES + byteCount;
    }
  } finally {
    await file.close();
  }
}

function encodeChunk({ kind, rows }: Chunk, position: number): Buffer {
  const payload = Buffer.from(rows.map(([key, json]) => `${JSON.stringify(key)}\t${json}`).join("\n"));
  const header = Buffer.alloc(CHUNK_HEADER_BYTES);
  header.writeUInt32LE(kind, 0);
  header.writeUInt32LE(payload.length, 4);
  header.writeUInt32LE(crc32(payload), 8);
  header.writeUInt32LE(headerChecksum(header, position), 12);
  return Buffer.concat([header, payload]);
}

function decodeRow(line: string): Row {
  const tab = line.indexOf("\t");
  return [JSON.parse(line.slice(0, tab)), line.slice(tab + 1)];
}

function headerChecksum(header: Buffer, position: number): number {
  return crc32(header.subarray(0, 12), position % 2 ** 32);
}

async function readWhole(file: DiskFile, path: string, position: number, byteCount: number): Promise<Buffer> {
  const bytes = Buffer.allocUnsafe(byteCount);
  if ((await file.read(bytes, position)) < byteCount) throw storeDamaged(`${path} is cut short`);
  return bytes;
}
