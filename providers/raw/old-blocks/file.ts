import { UnderWay } from "../../../protocol/tasks.js";
import type { DiskFile } from "../../disk/disk.js";
import { blockBytesFor, newFileId } from "../copy-maker.js";
import { damaged, type LunFiles, openIfPresent } from "../lun-files.js";
import {
  CHECKSUM_BYTES,
  decodeBlock,
  decodeHeader,
  decodeTable,
  encodeHeader,
  encodeRecord,
  FIRST_RECORD_POSITION,
  type Geometry,
  HEADER_BYTES,
  LOST,
  MAX_TABLE_BYTES,
  type OldBlock,
  type RecordTable,
  ZEROES,
} from "./format.js";

/** Growing one huge `Map` would stall the event loop. */
const BLOCKS_PER_INDEX_PAGE = 32_768;

export const oldBlockSuffix = (id: string): string => `${id}.old`;

/** What some blocks of a LUN held at one snapshot. Appends must come one at a time. */
export class OldBlockFile {
  /** All before this position is on the medium. */
  durableBytes = FIRST_RECORD_POSITION;
  blockCount = 0;
  private readonly index = new Map<number, Map<number, number>>();
  private readonly reads = new UnderWay();

  private constructor(
    readonly path: string,
    readonly geometry: Geometry,
    private readonly file: DiskFile,
  ) {}

  static async create(files: LunFiles, sizeBytes: number): Promise<OldBlockFile> {
    const geometry = { id: newFileId(), blockBytes: blockBytesFor(sizeBytes), sizeBytes };
    const path = files.path(oldBlockSuffix(geometry.id));
    const file = await files.disk.open(path, "create");
    try {
      await file.write(
        Buffer.concat([encodeHeader(geometry, FIRST_RECORD_POSITION)], FIRST_RECORD_POSITION),
        0,
      );
      await file.sync();
      await files.syncNames();
    } catch (error) {
      await file.close();
      await files.disk.remove(path);
      throw error;
    }
    return new OldBlockFile(path, geometry, file);
  }

  /** `undefined` if it is missing. To "read" is to see it up to its durable length, changing nothing. */
  static async open(files: LunFiles, id: string, mode: "read" | "write"): Promise<OldBlockFile | undefined> {
    const path = files.path(oldBlockSuffix(id));
    const file = await openIfPresent(files.disk, path, mode);
    if (!file) return undefined;
    try {
      const header = Buffer.alloc(HEADER_BYTES);
      await file.read(header, 0);
      const { durableBytes, ...geometry } = decodeHeader(header, path);
      if (geometry.id !== id || geometry.blockBytes !== blockBytesFor(geometry.sizeBytes)) {
        throw damaged(path, "has the header of another file");
      }
      if ((await file.size()) < durableBytes) throw damaged(path, "is cut short");
      const opened = new OldBlockFile(path, geometry, file);
      while (opened.durableBytes < durableBytes) {
        const table = await opened.readNextTable();
        if (!table) throw damaged(path, `has a damaged record at byte ${opened.durableBytes}`);
        opened.durableBytes = table.endPosition;
        opened.addToIndex(table);
      }
      if (mode === "write") await opened.recoverTail();
      return opened;
    } catch (error) {
      await file.close();
      throw error;
    }
  }

  has(block: number): boolean {
    return this.placeOf(block) !== undefined;
  }

  *blocks(): Generator<number> {
    for (const page of this.index.values()) yield* page.keys();
  }

  /** A block that it has; `undefined` if that is damaged. */
  async read(block: number): Promise<Buffer | undefined> {
    const place = this.placeOf(block)!;
    if (place === LOST) return undefined;
    if (place === ZEROES) return Buffer.alloc(this.geometry.blockBytes);
    return decodeBlock(
      this.geometry,
      block,
      await this.readAt(place, this.geometry.blockBytes + CHECKSUM_BYTES),
    );
  }

  /** At most `blocksPerRecord`. `has` turns true only when they are durable and other processes see them. */
  async append(blocks: readonly OldBlock[]): Promise<void> {
    const record = encodeRecord(this.geometry, this.durableBytes, blocks);
    await this.store(record, decodeTable(this.geometry, this.durableBytes, record)!);
  }

  async close(): Promise<void> {
    await this.reads.settled();
    await this.file.close();
  }

  /** A failed write or sync leaves the length alone, so the next record is written over the doubtful one. */
  private async store(record: Buffer, table: RecordTable): Promise<void> {
    await this.file.write(record, this.durableBytes);
    await this.file.sync();
    this.durableBytes = table.endPosition;
    // Needs no sync of its own: if a power cut loses it, recovery finds the record by its checksums.
    await this.file.write(encodeHeader(this.geometry, this.durableBytes), 0);
    this.addToIndex(table);
  }

  /** Takes over whole records past the length in the header. A torn one never allowed an overwrite. */
  private async recoverTail(): Promise<void> {
    for (let table = await this.readNextTable(); table; table = await this.readNextTable()) {
      const start = this.durableBytes;
      const record = await this.readAt(start, table.endPosition - start);
      const isWhole = table.entries.every(
        ({ block, place }) => place < 0 || decodeBlock(this.geometry, block, record.subarray(place - start)),
      );
      if (!isWhole) return;
      // Written again, because after a failed sync it may be readable and still never reach the medium.
      await this.store(record, table);
    }
  }

  private async readNextTable(): Promise<RecordTable | undefined> {
    return decodeTable(
      this.geometry,
      this.durableBytes,
      await this.readAt(this.durableBytes, MAX_TABLE_BYTES),
    );
  }

  private async readAt(position: number, length: number): Promise<Buffer> {
    const bytes = Buffer.allocUnsafe(length);
    return bytes.subarray(0, await this.reads.track(this.file.read(bytes, position)));
  }

  private placeOf(block: number): number | undefined {
    return this.index.get(Math.floor(block / BLOCKS_PER_INDEX_PAGE))?.get(block);
  }

  private addToIndex({ entries }: RecordTable): void {
    for (const { block, place } of entries) {
      if (this.has(block)) continue;
      const pageNumber = Math.floor(block / BLOCKS_PER_INDEX_PAGE);
      this.index.set(pageNumber, (this.index.get(pageNumber) ?? new Map()).set(block, place));
      this.blockCount++;
    }
  }
}
