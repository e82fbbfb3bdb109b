import { decompressCluster, zlibCodec } from "../decompress.js";
import type { ImageFile } from "../image-file.js";
import { SECTOR_BYTES } from "../limits.js";
import { corrupt } from "../refusals.js";
import type { RunList } from "../runs.js";
import type { TableLayout } from "../table-map.js";
import { ENTRY_BYTES, FLAGS, GRAIN_PREFIX_BYTES, type SparseHeader, ZERO_GRAIN } from "./header.js";

/** Decodes the grain directory and tables of one sparse extent. Offsets count from the extent's start. */
export class GrainTables implements TableLayout {
  readonly sizeBytes: number;
  readonly clusterBytes: number;
  readonly directoryPosition: number;
  readonly directoryEntries: number;
  readonly directoryEntryBytes = ENTRY_BYTES;
  readonly tableEntries: number;
  readonly tableEntryBytes = ENTRY_BYTES;

  constructor(
    private readonly file: ImageFile,
    private readonly header: SparseHeader,
  ) {
    this.sizeBytes = header.capacitySectors * SECTOR_BYTES;
    this.clusterBytes = header.grainSectors * SECTOR_BYTES;
    this.directoryPosition = header.directorySector * SECTOR_BYTES;
    this.directoryEntries = Math.ceil(this.sizeBytes / this.clusterBytes / header.tableEntries);
    this.tableEntries = header.tableEntries;
  }

  tablePosition(directory: Buffer, at: number): number {
    const sector = directory.readUInt32LE(at);
    if (sector === 1) throw corrupt(this.file.path, "a grain table lies inside the descriptor");
    return sector * SECTOR_BYTES;
  }

  addCluster(table: Buffer, at: number, list: RunList): void {
    const { file, header, clusterBytes: lengthBytes } = this;
    const { offsetBytes } = list;
    const sector = table.readUInt32LE(at);
    const position = sector * SECTOR_BYTES;
    if (sector === ZERO_GRAIN && !(header.flags & FLAGS.zeroGrains)) {
      throw corrupt(file.path, "it has a zeroed grain, but its header does not allow them");
    }
    if (sector <= ZERO_GRAIN) list.add({ kind: sector === 0 ? "absent" : "zero", lengthBytes });
    else if (header.compression) {
      const decompress = (): Promise<Buffer> => this.decompress(position, offsetBytes);
      list.add({ kind: "compressed", file, position, skipBytes: 0, lengthBytes, decompress });
    } else list.add({ kind: "stored", file, position, lengthBytes });
  }

  private async decompress(position: number, offsetBytes: number): Promise<Buffer> {
    const { file, clusterBytes } = this;
    const what = "a compressed grain";
    const maxInputBytes = 2 * clusterBytes;
    let input: Buffer;
    if (this.header.flags & FLAGS.markers) {
      const prefix = await file.bytes(position, GRAIN_PREFIX_BYTES, what);
      const inputBytes = prefix.readUInt32LE(8);
      if (Number(prefix.readBigUInt64LE(0)) * SECTOR_BYTES !== offsetBytes || inputBytes > maxInputBytes) {
        throw corrupt(file.path, `the grain at byte ${position} has a wrong marker`);
      }
      input = await file.bytes(position + GRAIN_PREFIX_BYTES, inputBytes, what);
    } else input = await file.bytesUpTo(position, maxInputBytes, what);
    const neededBytes = Math.min(clusterBytes, this.sizeBytes - offsetBytes);
    return decompressCluster(zlibCodec, input, { path: file.path, position, clusterBytes, neededBytes });
  }
}
