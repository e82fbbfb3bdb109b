import { decompressCluster, deflateCodec, zstdCodec } from "../decompress.js";
import type { ImageFile } from "../image-file.js";
import { SECTOR_BYTES } from "../limits.js";
import { corrupt, overLimit } from "../refusals.js";
import type { Run, RunList } from "../runs.js";
import type { TableLayout } from "../table-map.js";
import { COMPRESSED_FLAG, COPIED_FLAG, type Header, ZERO_FLAG } from "./header.js";

const SUBCLUSTERS = 32;
const MAX_L1_ENTRIES = 4 * 2 ** 20;

/** The current state or an internal snapshot. */
export interface Qcow2State {
  readonly sizeBytes: number;
  readonly l1Position: number;
  readonly l1Entries: number;
}

/** Decodes L1 and L2 entries. They are taken as two 32-bit halves, since BigInt is slow. */
export class Qcow2Tables implements TableLayout {
  readonly sizeBytes: number;
  readonly clusterBytes: number;
  readonly directoryPosition: number;
  readonly directoryEntries: number;
  readonly directoryEntryBytes = 8;
  readonly tableEntries: number;
  readonly tableEntryBytes: number;

  constructor(
    private readonly file: ImageFile,
    private readonly dataFile: ImageFile,
    private readonly header: Header,
    state: Qcow2State,
  ) {
    this.sizeBytes = state.sizeBytes;
    this.clusterBytes = header.clusterBytes;
    this.directoryPosition = state.l1Position;
    this.directoryEntries = state.l1Entries;
    this.tableEntryBytes = header.extendedL2 ? 16 : 8;
    this.tableEntries = header.clusterBytes / this.tableEntryBytes;
    if (state.l1Entries > MAX_L1_ENTRIES) throw overLimit(file.path, "an L1 table is larger than 32 MiB");
    if (state.l1Position % header.clusterBytes !== 0 || (state.l1Position === 0 && state.l1Entries > 0)) {
      throw corrupt(file.path, `an L1 table is misplaced, at byte ${state.l1Position}`);
    }
  }

  tablePosition(directory: Buffer, at: number): number {
    return this.clusterPosition(directory.readUInt32BE(at), directory.readUInt32BE(at + 4), "L1");
  }

  addCluster(table: Buffer, at: number, list: RunList): void {
    const { header, clusterBytes: lengthBytes, dataFile: file } = this;
    const high = table.readUInt32BE(at);
    const low = table.readUInt32BE(at + 4);
    if (high & COMPRESSED_FLAG) {
      list.add(this.compressedRun(high, low));
      return;
    }
    const zero = header.version === 3 && !header.extendedL2 ? low & ZERO_FLAG : 0;
    const position = this.clusterPosition(high, low - zero, "L2");
    // Only in an external data file can a cluster lie at 0.
    const allocated = position !== 0 || (file !== this.file && (high & COPIED_FLAG) !== 0);
    if (header.extendedL2) {
      const zeroBits = table.readUInt32BE(at + 8);
      const storedBits = table.readUInt32BE(at + 12);
      if (zeroBits & storedBits || (storedBits && !allocated)) {
        throw corrupt(this.file.path, `the subcluster bitmap for offset ${list.offsetBytes} is invalid`);
      }
      this.addSubclusters(position, zeroBits, storedBits, list);
    } else if (zero || !allocated) list.add({ kind: zero ? "zero" : "absent", lengthBytes });
    else list.add({ kind: "stored", file, position, lengthBytes });
  }

  private addSubclusters(position: number, zeroBits: number, storedBits: number, list: RunList): void {
    const uniform = [zeroBits, storedBits].every((bits) => bits === 0 || bits === 0xffff_ffff);
    const count = uniform ? 1 : SUBCLUSTERS;
    const lengthBytes = this.clusterBytes / count;
    for (let index = 0; index < count; index++) {
      if ((storedBits >>> index) & 1) {
        list.add({
          kind: "stored",
          file: this.dataFile,
          position: position + index * lengthBytes,
          lengthBytes,
        });
      } else list.add({ kind: (zeroBits >>> index) & 1 ? "zero" : "absent", lengthBytes });
    }
  }

  private clusterPosition(high: number, low: number, table: string): number {
    const position = (high & 0x00ff_ffff) * 2 ** 32 + low;
    if (high & 0x7f00_0000 || low % this.clusterBytes !== 0) {
      throw corrupt(this.file.path, `an ${table} entry is misaligned or has reserved bits set`);
    }
    return position;
  }

  private compressedRun(high: number, low: number): Run {
    const { file, header, clusterBytes } = this;
    const positionHighBits = 38 - header.clusterBits;
    const position = (high % 2 ** positionHighBits) * 2 ** 32 + low;
    const sectors = ((high & 0x3fff_ffff) >>> positionHighBits) + 1;
    const decompress = async (): Promise<Buffer> => {
      const inputBytes = sectors * SECTOR_BYTES - (position % SECTOR_BYTES);
      // The file may end inside the last sector, but not before it.
      file.require(position, inputBytes - SECTOR_BYTES + 1, "a compressed cluster");
      const input = await file.bytesUpTo(position, inputBytes, "a compressed cluster");
      const cluster = { path: file.path, position, clusterBytes, neededBytes: clusterBytes };
      return decompressCluster(header.zstd ? zstdCodec : deflateCodec, input, cluster);
    };
    return { kind: "compressed", file, position, skipBytes: 0, lengthBytes: clusterBytes, decompress };
  }
}
