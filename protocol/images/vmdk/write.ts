import { promisify } from "node:util";
import { deflate } from "node:zlib";
import { DeviceError } from "../../errors.js";
import { writeFully } from "../../file-device.js";
import { settle } from "../../tasks.js";
import { roundUp, SECTOR_BYTES } from "../limits.js";
import { overLimit } from "../refusals.js";
import { CLUSTER_BYTES, type ImageWriter, TableFiller, type WriterOptions } from "../writer.js";
import { formatDescriptor } from "./descriptor.js";
import {
  DIRECTORY_AT_END,
  ENTRY_BYTES,
  encodeHeader,
  FLAGS,
  GRAIN_PREFIX_BYTES,
  MARKER,
  NEWLINE_TEST,
  type SparseHeader,
  TABLE_ENTRIES,
  ZERO_GRAIN,
} from "./header.js";

const GRAIN_SECTORS = CLUSTER_BYTES / SECTOR_BYTES;
const TABLE_SECTORS = (TABLE_ENTRIES * ENTRY_BYTES) / SECTOR_BYTES;
/** QEMU expects the descriptor in sectors 1 to 20. */
const DESCRIPTOR_SECTORS = 20;
/** Tables hold 32-bit sector numbers. */
const MAX_SECTORS = 2 ** 32;

/** What both kinds of single-file VMDK share. */
abstract class VmdkWriter {
  protected readonly tableCount: number;
  protected readonly directory: Buffer;
  protected endSector = 0;
  private readonly descriptor: Buffer;

  constructor(
    protected readonly options: WriterOptions,
    createType: string,
  ) {
    if (options.sizeBytes === 0 || options.sizeBytes > MAX_SECTORS * SECTOR_BYTES) {
      throw overLimit(options.path, "a VMDK holds from 1 byte to 2 TiB; use qcow2 or raw");
    }
    this.descriptor = formatDescriptor(createType, options);
    this.tableCount = Math.ceil(options.sizeBytes / CLUSTER_BYTES / TABLE_ENTRIES);
    this.directory = Buffer.alloc(roundUp(this.tableCount * ENTRY_BYTES, SECTOR_BYTES));
  }

  protected allocate(sectors: number): number {
    this.endSector += sectors;
    if (this.endSector > MAX_SECTORS)
      throw overLimit(this.options.path, "a VMDK file ends at 2 TiB; use qcow2 or raw");
    return this.endSector - sectors;
  }

  protected put(sector: number, data: Buffer): Promise<void> {
    return writeFully(this.options.handle, sector * SECTOR_BYTES, data);
  }

  protected header(fields: Partial<SparseHeader>): Buffer {
    return encodeHeader({
      version: 1,
      flags: 0,
      capacitySectors: this.options.sizeBytes / SECTOR_BYTES,
      grainSectors: GRAIN_SECTORS,
      descriptorSector: 1,
      descriptorSectors: DESCRIPTOR_SECTORS,
      tableEntries: TABLE_ENTRIES,
      redundantDirectorySector: 0,
      directorySector: DIRECTORY_AT_END,
      overheadSectors: GRAIN_SECTORS,
      uncleanShutdown: 0,
      newlineTest: NEWLINE_TEST,
      compression: 0,
      ...fields,
    });
  }

  protected putHeader(fields: Partial<SparseHeader>): Promise<void> {
    return this.put(0, Buffer.concat([this.header(fields), this.descriptor]));
  }
}

/** monolithicSparse. Every table has its place from the start, twice: hypervisors never add one. */
export class SparseVmdkWriter extends VmdkWriter implements ImageWriter {
  private readonly directorySectors = this.directory.length / SECTOR_BYTES;
  private readonly copySectors = this.directorySectors + this.tableCount * TABLE_SECTORS;
  /** The redundant directory with its tables, and then the main one. */
  private readonly copies = [1 + DESCRIPTOR_SECTORS, 1 + DESCRIPTOR_SECTORS + this.copySectors] as const;
  private readonly overheadSectors = roundUp(this.copies[1] + this.copySectors, GRAIN_SECTORS);
  private readonly tables = new TableFiller(TABLE_ENTRIES, ENTRY_BYTES, (index, table) =>
    settle(this.copies.map((copy) => this.put(this.tableSector(copy, index), table))),
  );
  private hasZeroGrains = false;

  constructor(options: WriterOptions) {
    super(options, "monolithicSparse");
    this.allocate(this.overheadSectors);
  }

  write(offsetBytes: number, data: Buffer): Promise<void> {
    const sector = this.allocate(roundUp(data.length, CLUSTER_BYTES) / SECTOR_BYTES);
    return settle([
      this.put(sector, data),
      this.tables.fill(offsetBytes, data.length, (table, at, nth) =>
        table.writeUInt32LE(sector + nth * GRAIN_SECTORS, at),
      ),
    ]);
  }

  zero(offsetBytes: number, lengthBytes: number): Promise<void> {
    this.hasZeroGrains = true;
    return this.tables.fill(offsetBytes, lengthBytes, (table, at) => table.writeUInt32LE(ZERO_GRAIN, at));
  }

  async finish(): Promise<void> {
    await this.tables.finish();
    for (const copy of this.copies) {
      for (let index = 0; index < this.tableCount; index++) {
        this.directory.writeUInt32LE(this.tableSector(copy, index), index * ENTRY_BYTES);
      }
      await this.put(copy, this.directory);
    }
    await this.options.handle.truncate(this.endSector * SECTOR_BYTES);
    await this.putHeader({
      version: this.hasZeroGrains ? 2 : 1,
      flags: FLAGS.newlineTest | FLAGS.redundantTables | (this.hasZeroGrains ? FLAGS.zeroGrains : 0),
      redundantDirectorySector: this.copies[0],
      directorySector: this.copies[1],
      overheadSectors: this.overheadSectors,
    });
  }

  private tableSector(copy: number, index: number): number {
    return copy + this.directorySectors + index * TABLE_SECTORS;
  }
}

/** streamOptimized: compressed grains, each table after its grains, then the directory and a footer. */
export class StreamVmdkWriter extends VmdkWriter implements ImageWriter {
  private readonly tables = new TableFiller(TABLE_ENTRIES, ENTRY_BYTES, (index, table) => {
    this.directory.writeUInt32LE(this.endSector + 1, index * ENTRY_BYTES);
    return this.append(withMarker(MARKER.table, table));
  });
  /** Grains are compressed side by side, and take their places in order. */
  private turn: Promise<unknown> = Promise.resolve();

  constructor(options: WriterOptions) {
    super(options, "streamOptimized");
    this.allocate(GRAIN_SECTORS);
  }

  write(offsetBytes: number, data: Buffer): Promise<void> {
    const writes: Promise<void>[] = [];
    for (let start = 0; start < data.length; start += CLUSTER_BYTES) {
      const offset = offsetBytes + start;
      const grain = compressGrain(offset, data.subarray(start, start + CLUSTER_BYTES));
      this.turn = Promise.all([grain, this.turn]).then(([bytes]) => {
        const saving = this.tables.fill(offset, CLUSTER_BYTES, (table, at) =>
          table.writeUInt32LE(this.endSector, at),
        );
        const written = settle([saving, this.append(bytes)]);
        written.catch(() => undefined); // Reported once the whole call has had its turn.
        writes.push(written);
      });
    }
    return this.turn.finally(() => settle(writes)).then(() => undefined);
  }

  zero(): never {
    throw new DeviceError("ENOTSUP", "a stream has no parent to hide");
  }

  async finish(): Promise<void> {
    await this.tables.finish();
    const fields = {
      version: 3,
      flags: FLAGS.newlineTest | FLAGS.compressed | FLAGS.markers,
      compression: 1,
    };
    const footer = this.header({ ...fields, directorySector: this.endSector + 1 });
    await this.append(withMarker(MARKER.directory, this.directory));
    await this.append(withMarker(MARKER.footer, footer));
    await this.append(withMarker(MARKER.endOfStream, Buffer.alloc(0)));
    await this.putHeader(fields);
  }

  private async append(data: Buffer): Promise<void> {
    await this.put(this.allocate(data.length / SECTOR_BYTES), data);
  }
}

function withMarker(type: number, content: Buffer): Buffer {
  const marker = Buffer.alloc(SECTOR_BYTES);
  marker.writeUInt32LE(content.length / SECTOR_BYTES, 0);
  marker.writeUInt32LE(type, 12);
  return Buffer.concat([marker, content]);
}

async function compressGrain(offsetBytes: number, data: Buffer): Promise<Buffer> {
  const whole =
    data.length % SECTOR_BYTES === 0 ? data : Buffer.concat([data], roundUp(data.length, SECTOR_BYTES));
  const compressed = await promisify(deflate)(whole, { chunkSize: CLUSTER_BYTES + SECTOR_BYTES });
  const prefix = Buffer.alloc(GRAIN_PREFIX_BYTES);
  prefix.writeUIntLE(offsetBytes / SECTOR_BYTES, 0, 6);
  prefix.writeUInt32LE(compressed.length, 8);
  return Buffer.concat([prefix, compressed], roundUp(prefix.length + compressed.length, SECTOR_BYTES));
}
