import type { ImageFile } from "./image-file.js";
import { type Run, RunList, type RunMap } from "./runs.js";

/** qcow2 and VMDK both have a directory that points to tables, which point to clusters. */
export interface TableLayout {
  readonly sizeBytes: number;
  readonly clusterBytes: number;
  readonly directoryPosition: number;
  /** What the directory does not reach is absent. */
  readonly directoryEntries: number;
  readonly directoryEntryBytes: number;
  readonly tableEntries: number;
  readonly tableEntryBytes: number;
  /** 0 when there is no table. */
  tablePosition(directory: Buffer, at: number): number;
  /** Adds runs for exactly one cluster. */
  addCluster(table: Buffer, at: number, list: RunList): void;
}

/** Bounds the work and the memory of one call. */
const ENTRIES_PER_CALL = 4096;

/** Reads tables piece by piece through the page cache, so that their size costs no memory. */
export class TableMap implements RunMap {
  readonly sizeBytes: number;

  constructor(
    private readonly file: ImageFile,
    private readonly layout: TableLayout,
  ) {
    this.sizeBytes = layout.sizeBytes;
    file.require(
      layout.directoryPosition,
      layout.directoryEntries * layout.directoryEntryBytes,
      "a directory",
    );
  }

  async runs(offsetBytes: number, lengthBytes: number): Promise<Run[]> {
    const { file, layout } = this;
    const { clusterBytes, tableEntries, tableEntryBytes, directoryEntryBytes } = layout;
    const end = offsetBytes + lengthBytes;
    const tableSpan = clusterBytes * tableEntries;
    const firstTable = Math.floor(offsetBytes / tableSpan);
    if (firstTable >= layout.directoryEntries) return [{ kind: "absent", lengthBytes }];

    const endTable = Math.min(
      layout.directoryEntries,
      Math.ceil(end / tableSpan),
      firstTable + ENTRIES_PER_CALL,
    );
    const directory = await file.bytes(
      layout.directoryPosition + firstTable * directoryEntryBytes,
      (endTable - firstTable) * directoryEntryBytes,
      "a directory",
    );
    const tablePosition = layout.tablePosition(directory, 0);
    if (tablePosition === 0) {
      let at = 0;
      while (at < directory.length && layout.tablePosition(directory, at) === 0) at += directoryEntryBytes;
      const absentEnd = Math.min(end, (firstTable + at / directoryEntryBytes) * tableSpan);
      return [{ kind: "absent", lengthBytes: absentEnd - offsetBytes }];
    }

    const firstCluster = Math.floor(offsetBytes / clusterBytes);
    const firstEntry = firstCluster % tableEntries;
    const count = Math.min(
      tableEntries - firstEntry,
      Math.ceil(end / clusterBytes) - firstCluster,
      ENTRIES_PER_CALL,
    );
    const table = await file.bytes(
      tablePosition + firstEntry * tableEntryBytes,
      count * tableEntryBytes,
      "a table",
    );
    const list = new RunList(firstCluster * clusterBytes, offsetBytes, end);
    for (let at = 0; at < table.length; at += tableEntryBytes) layout.addCluster(table, at, list);
    return list.runs;
  }
}
