import { blob, ns64, nu64, struct, u8, u16, u32 } from "@solana/buffer-layout";
import type { ImageFile } from "../image-file.js";
import { checkDiskSize, MAX_CLUSTER_BYTES, SECTOR_BYTES } from "../limits.js";
import { corrupt, truncated, unsupported } from "../refusals.js";

export const VMDK_MAGIC = "KDMV";
export const COWD_MAGIC = "COWD";
export const FLAGS = {
  newlineTest: 1,
  redundantTables: 2,
  zeroGrains: 4,
  compressed: 2 ** 16,
  markers: 2 ** 17,
};
export const MARKER = { endOfStream: 0, table: 1, directory: 2, footer: 3 };
/** As `directorySector`: the footer holds the real header. */
export const DIRECTORY_AT_END = -1;
/** As a table entry, with `FLAGS.zeroGrains`. */
export const ZERO_GRAIN = 1;
export const ENTRY_BYTES = 4;
export const TABLE_ENTRIES = 512;
/** Before a compressed grain: its first sector on the disk and its length. */
export const GRAIN_PREFIX_BYTES = 12;
/** A transfer in text mode changes these. */
export const NEWLINE_TEST = Buffer.from("\n \r\n");

export interface SparseHeader {
  version: number;
  flags: number;
  capacitySectors: number;
  grainSectors: number;
  descriptorSector: number;
  descriptorSectors: number;
  tableEntries: number;
  redundantDirectorySector: number;
  directorySector: number;
  overheadSectors: number;
  uncleanShutdown: number;
  newlineTest: Uint8Array;
  compression: number;
}

/** After the magic. */
const HEADER = struct<SparseHeader>([
  u32("version"),
  u32("flags"),
  nu64("capacitySectors"),
  nu64("grainSectors"),
  nu64("descriptorSector"),
  nu64("descriptorSectors"),
  u32("tableEntries"),
  nu64("redundantDirectorySector"),
  ns64("directorySector"),
  nu64("overheadSectors"),
  u8("uncleanShutdown"),
  blob(NEWLINE_TEST.length, "newlineTest"),
  u16("compression"),
]);

export function encodeHeader(header: SparseHeader): Buffer {
  const sector = Buffer.alloc(SECTOR_BYTES);
  HEADER.encode(header, sector, sector.write(VMDK_MAGIC));
  return sector;
}

export async function readSparseHeader(file: ImageFile): Promise<SparseHeader> {
  const { path } = file;
  let header = decodeHeader(path, await file.bytes(0, SECTOR_BYTES, "the header"));
  if (header.directorySector === DIRECTORY_AT_END) header = decodeHeader(path, await readFooter(file));
  const { grainSectors, tableEntries, compression } = header;
  if (!Number.isInteger(Math.log2(grainSectors)) || grainSectors * SECTOR_BYTES > MAX_CLUSTER_BYTES) {
    throw corrupt(path, `its grain size is ${grainSectors} sectors`);
  }
  if (tableEntries === 0 || tableEntries > TABLE_ENTRIES)
    throw corrupt(path, `its tables have ${tableEntries} entries`);
  if (header.directorySector <= 0) throw corrupt(path, "it has no grain directory");
  if (compression > 1) throw unsupported(path, `compression type ${compression}`);
  if (header.flags & FLAGS.compressed && !compression)
    throw corrupt(path, "its compression type and flags disagree");
  checkDiskSize(path, header.capacitySectors * SECTOR_BYTES);
  return header;
}

function decodeHeader(path: string, sector: Buffer): SparseHeader {
  if (sector.toString("latin1", 0, 4) !== VMDK_MAGIC) throw corrupt(path, "it has no VMDK sparse header");
  const header = HEADER.decode(sector, VMDK_MAGIC.length);
  if (header.version < 1 || header.version > 3) throw unsupported(path, `VMDK version ${header.version}`);
  if (header.flags & FLAGS.newlineTest && !NEWLINE_TEST.equals(header.newlineTest)) {
    throw corrupt(path, "its line ends were changed, as by a transfer in text mode");
  }
  return header;
}

/** A stream ends with three sectors: a marker, the footer, and the end-of-stream marker. */
async function readFooter(file: ImageFile): Promise<Buffer> {
  const tail = await file.bytes(
    Math.max(0, file.sizeBytes - 3 * SECTOR_BYTES),
    3 * SECTOR_BYTES,
    "the footer",
  );
  const isMarker = (at: number, type: number): boolean =>
    tail.readUInt32LE(at + 8) === 0 && tail.readUInt32LE(at + 12) === type;
  if (!isMarker(0, MARKER.footer) || !isMarker(2 * SECTOR_BYTES, MARKER.endOfStream)) {
    throw truncated(file.path, "the stream's footer is missing");
  }
  return tail.subarray(SECTOR_BYTES);
}
