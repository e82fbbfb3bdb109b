import { writeFully } from "../../file-device.js";
import { settle } from "../../tasks.js";
import { roundUp } from "../limits.js";
import { CLUSTER_BYTES, type ImageWriter, TableFiller, type WriterOptions } from "../writer.js";
import {
  BACKING_FORMAT_EXTENSION,
  COPIED_FLAG,
  HEADER,
  QCOW2_MAGIC,
  V3_HEADER_BYTES,
  ZERO_FLAG,
} from "./header.js";

const ENTRY_BYTES = 8;
const L2_ENTRIES = CLUSTER_BYTES / ENTRY_BYTES;
const REFCOUNTS_PER_BLOCK = CLUSTER_BYTES / 2;
/** Leaves room for the header extensions that QEMU adds when it rewrites the header. */
const BACKING_NAME_POSITION = 1024;

/**
 * Writes version 3 in one pass: header, L1 table, data and L2 tables as they come, then the refcounts.
 * Every cluster is used exactly once, so the refcounts need no bookkeeping.
 */
export class Qcow2Writer implements ImageWriter {
  private readonly l1: Buffer;
  private end = CLUSTER_BYTES;
  private readonly l2 = new TableFiller(L2_ENTRIES, ENTRY_BYTES, (index, table) => {
    const position = this.allocate(table.length);
    putPosition(this.l1, index * ENTRY_BYTES, position, COPIED_FLAG);
    return writeFully(this.options.handle, position, table);
  });

  constructor(private readonly options: WriterOptions) {
    this.l1 = Buffer.alloc(Math.ceil(options.sizeBytes / CLUSTER_BYTES / L2_ENTRIES) * ENTRY_BYTES);
    this.allocate(this.l1.length);
  }

  write(offsetBytes: number, data: Buffer): Promise<void> {
    const position = this.allocate(data.length);
    return settle([
      writeFully(this.options.handle, position, data),
      this.l2.fill(offsetBytes, data.length, (table, at, nth) =>
        putPosition(table, at, position + nth * CLUSTER_BYTES, COPIED_FLAG),
      ),
    ]);
  }

  zero(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.l2.fill(offsetBytes, lengthBytes, (table, at) => table.writeUInt32BE(ZERO_FLAG, at + 4));
  }

  async finish(): Promise<void> {
    await this.l2.finish();
    await writeFully(this.options.handle, CLUSTER_BYTES, this.l1);
    await writeFully(this.options.handle, 0, this.header(await this.writeRefcounts()));
  }

  private allocate(lengthBytes: number): number {
    const position = this.end;
    this.end += roundUp(lengthBytes, CLUSTER_BYTES);
    return position;
  }

  private async writeRefcounts(): Promise<{ position: number; clusters: number }> {
    // The blocks and their table must count themselves too.
    const tableClusters = (blocks: number): number => Math.ceil((blocks * ENTRY_BYTES) / CLUSTER_BYTES);
    let blocks = 1;
    while (blocks * REFCOUNTS_PER_BLOCK < this.end / CLUSTER_BYTES + blocks + tableClusters(blocks)) blocks++;
    const table = Buffer.alloc(tableClusters(blocks) * CLUSTER_BYTES);
    const tablePosition = this.allocate(table.length);
    const blocksPosition = this.allocate(blocks * CLUSTER_BYTES);
    const block = Buffer.alloc(CLUSTER_BYTES, Buffer.of(0, 1));
    for (let index = 0; index < blocks; index++) {
      const counted = Math.min(REFCOUNTS_PER_BLOCK, this.end / CLUSTER_BYTES - index * REFCOUNTS_PER_BLOCK);
      const position = blocksPosition + index * CLUSTER_BYTES;
      putPosition(table, index * ENTRY_BYTES, position, 0);
      await writeFully(this.options.handle, position, block.fill(0, counted * 2));
    }
    await writeFully(this.options.handle, tablePosition, table);
    return { position: tablePosition, clusters: tableClusters(blocks) };
  }

  private header(refcountTable: { position: number; clusters: number }): Buffer {
    const { sizeBytes, parent } = this.options;
    const cluster = Buffer.alloc(CLUSTER_BYTES);
    let backingNameBytes = 0;
    if (parent) {
      backingNameBytes = cluster.write(parent.fileName, BACKING_NAME_POSITION);
      cluster.writeUInt32BE(BACKING_FORMAT_EXTENSION, V3_HEADER_BYTES);
      cluster.writeUInt32BE(cluster.write("qcow2", V3_HEADER_BYTES + 8), V3_HEADER_BYTES + 4);
    }
    const fields = {
      version: 3,
      backingNamePosition: parent ? BACKING_NAME_POSITION : 0,
      backingNameBytes,
      clusterBits: Math.log2(CLUSTER_BYTES),
      sizeBytes,
      encryption: 0,
      l1Entries: this.l1.length / ENTRY_BYTES,
      l1Position: CLUSTER_BYTES,
      refcountTablePosition: refcountTable.position,
      refcountTableClusters: refcountTable.clusters,
      snapshotCount: 0,
      snapshotsPosition: 0,
      incompatibleHigh: 0,
      incompatible: 0,
      compatible: 0,
      autoclearHigh: 0,
      autoclear: 0,
      refcountOrder: 4,
      headerBytes: V3_HEADER_BYTES,
    };
    HEADER.encode(fields, cluster, cluster.write(QCOW2_MAGIC, "latin1"));
    return cluster;
  }
}

function putPosition(table: Buffer, at: number, position: number, flags: number): void {
  table.writeUInt32BE(flags + Math.floor(position / 2 ** 32), at);
  table.writeUInt32BE(position % 2 ** 32, at + 4);
}
