/**
 * One file of the catalog. Without the catalog the blocks mean nothing, so the file holds everything twice,
 * in its two halves, and a damaged piece is read from the other.
 */
import { crc32 } from "node:zlib";
import { errorCode } from "../../../protocol/errors.js";
import { ignore } from "../../../protocol/tasks.js";
import type { Disk, DiskFile } from "../../disk/disk.js";
import { storeDamaged } from "../errors.js";
import { decodeFileHeader, encodeFileHeader, FILE_HEADER_BYTES, type FileHeader } from "../file-header.js";
import { roundUpToBlock } from "../log/segment.js";

/** A key and its value as JSON. "null" removes the key. */
export type Row = readonly [key: string, json: string];

/** Resident rows are kept in memory and indexed ones in Level. Apart, so that a reader can skip either kind. */
export const ChunkKind = { end: 0, resident: 1, indexed: 2 } as const;

export interface Chunk {
  readonly kind: number;
  readonly rows: readonly Row[];
}

export interface CatalogFile extends FileHeader {
  readonly path: string;
  readonly sizeBytes: number;
}

const CHUNK_HEADER_BYTES = 16;
const COPY_BYTES = 1024 * 1024;

/**
 * The file appears under its name whole or not at all, so any fault in one is damage, never a torn write.
 * The name is durable once the directory is synced. Resolves to what `fill` does.
 */
export async function writeWhole<T>(
  disk: Disk,
  path: string,
  fill: (file: DiskFile) => Promise<T>,
): Promise<T> {
  const temporaryPath = `${path}.tmp`;
  const file = await disk.open(temporaryPath, "create");
  try {
    const result = await fill(file);
    await file.sync();
    await disk.rename(temporaryPath, path);
    return result;
  } catch (error) {
    await disk.remove(temporaryPath).catch(ignore);
    throw error;
  } finally {
    await file.close();
  }
}

export function writeCatalogFile(
  disk: Disk,
  path: string,
  header: FileHeader,
  chunks: Iterable<Chunk> | AsyncIterable<Chunk>,
): Promise<CatalogFile> {
  return writeWhole(disk, path, async (file) => {
    let position = 0;
    const append = async (bytes: Buffer): Promise<void> => {
      await file.write(bytes, position);
      position += bytes.length;
    };
    await append(encodeFileHeader("RLUN-CAT", header));
    for await (const chunk of chunks) if (chunk.rows.length > 0) await append(encodeChunk(chunk, position));
    const end = encodeChunk({ kind: ChunkKind.end, rows: [] }, position);
    // Padded, so that the halves share no block of the disk.
    await append(Buffer.concat([end], roundUpToBlock(position + end.length) - position));
    const halfBytes = position;
    while (position < 2 * halfBytes) {
      const piece = Buffer.allocUnsafe(Math.min(COPY_BYTES, 2 * halfBytes - position));
      await append(piece.subarray(0, await file.read(piece, position - halfBytes)));
    }
    return { ...header, path, sizeBytes: position };
  });
}

/** Reads pieces that carry their own checks from whichever half has them intact. */
class Halves {
  private constructor(
    readonly file: DiskFile,
    private readonly path: string,
    readonly sizeBytes: number,
    private readonly needsBoth: boolean,
  ) {}

  static async open(disk: Disk, path: string, needsBoth: boolean): Promise<Halves> {
    const file = await disk.open(path, "read");
    return new Halves(file, path, await file.size(), needsBoth);
  }

  async read<T>(position: number, byteCount: number, decode: (bytes: Buffer) => T | undefined): Promise<T> {
    let found: T | undefined;
    let cause = "";
    for (const start of [position, position + Math.floor(this.sizeBytes / 2)]) {
      const bytes = Buffer.allocUnsafe(byteCount);
      try {
        found = (await this.file.read(bytes, start)) === byteCount ? decode(bytes) : undefined;
      } catch (error) {
        if (errorCode(error) !== "EIO") throw error;
        found = undefined;
        cause = ` (${(error as Error).message})`;
      }
      if ((found === undefined) === this.needsBoth) break;
    }
    if (found === undefined) throw storeDamaged(`${this.path} is damaged near byte ${position}${cause}`);
    return found;
  }

  header(): Promise<FileHeader> {
    return this.read(0, FILE_HEADER_BYTES, (bytes) => decodeFileHeader("RLUN-CAT", bytes, this.path));
  }
}

export async function inspectCatalogFile(disk: Disk, path: string): Promise<CatalogFile> {
  const halves = await Halves.open(disk, path, false);
  const header = await halves.header().finally(() => halves.file.close());
  return { ...header, path, sizeBytes: halves.sizeBytes };
}

export interface ReadOptions {
  readonly onlyKind?: number;
  /** Fail also if only one half is damaged. */
  readonly needsBoth?: boolean;
}

export async function* readChunks(
  disk: Disk,
  path: string,
  { onlyKind, needsBoth = false }: ReadOptions,
): AsyncGenerator<Chunk> {
  const halves = await Halves.open(disk, path, needsBoth);
  try {
    if (needsBoth) await halves.header();
    for (let position = FILE_HEADER_BYTES; ; ) {
      const header = await halves.read(position, CHUNK_HEADER_BYTES, (bytes) =>
        bytes.readUInt32LE(12) === headerChecksum(bytes, position) ? bytes : undefined,
      );
      const [kind, byteCount] = [header.readUInt32LE(0), header.readUInt32LE(4)];
      if (kind === ChunkKind.end) return;
      if (onlyKind === undefined || kind === onlyKind) {
        const text = await halves.read(position + CHUNK_HEADER_BYTES, byteCount, (bytes) =>
          crc32(bytes) === header.readUInt32LE(8) ? bytes.toString() : undefined,
        );
        yield { kind, rows: text.split("\n").map(decodeRow) };
      }
      position += CHUNK_HEADER_BYTES + byteCount;
    }
  } finally {
    await halves.file.close();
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
