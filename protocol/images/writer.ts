import type { FileHandle } from "node:fs/promises";
import type { CopyTarget } from "../copy.js";
import { settle } from "../tasks.js";

/** The cluster and grain size of every image that we write. */
export const CLUSTER_BYTES = 64 * 1024;

export interface WriterOptions {
  readonly handle: FileHandle;
  /** The name that the file will have. */
  readonly path: string;
  /** A multiple of 512. */
  readonly sizeBytes: number;
  readonly contentId: number;
  readonly parent?: { readonly fileName: string; readonly contentId: number };
}

/** Takes whole clusters in ascending order; only the disk's last may be short. `zero` hides the parent. */
export interface ImageWriter extends CopyTarget {
  /** Called once every other call has completed. */
  finish(): Promise<void>;
}

/** Fills an image's tables in ascending order, keeping only the current one. */
export class TableFiller {
  private current: { index: number; table: Buffer } | undefined;

  constructor(
    private readonly tableEntries: number,
    private readonly entryBytes: number,
    private readonly save: (index: number, table: Buffer) => Promise<void>,
  ) {}

  /** Has `put` fill in the entry of each cluster of a range. Resolves once the tables left behind are saved. */
  fill(
    offsetBytes: number,
    lengthBytes: number,
    put: (table: Buffer, at: number, nth: number) => void,
  ): Promise<void> {
    const saving: Promise<void>[] = [];
    for (let nth = 0; nth * CLUSTER_BYTES < lengthBytes; nth++) {
      const cluster = offsetBytes / CLUSTER_BYTES + nth;
      const index = Math.floor(cluster / this.tableEntries);
      if (this.current?.index !== index) {
        saving.push(this.finish());
        this.current = { index, table: Buffer.alloc(this.tableEntries * this.entryBytes) };
      }
      put(this.current.table, (cluster % this.tableEntries) * this.entryBytes, nth);
    }
    return settle(saving);
  }

  async finish(): Promise<void> {
    if (this.current) await this.save(this.current.index, this.current.table);
  }
}
