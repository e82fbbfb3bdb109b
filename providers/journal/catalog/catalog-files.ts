import { randomInt } from "node:crypto";
import { basename, join } from "node:path";
import type { Disk } from "../../disk/disk.js";
import { storeDamaged } from "../file-header.js";
import { sortable } from "../log/segment.js";
import {
  type CatalogFile,
  type Chunk,
  inspectCatalogFile,
  readChunks,
  writeCatalogFile,
} from "./catalog-file.js";

/** The larger the full file, the more deltas may gather before it is written again. */
const MIN_DELTAS = 8;
const MAX_DELTAS = 64;
const FULL_BYTES_PER_DELTA = 16 * 1024;
/** A merge keeps the deltas' keys in memory. */
const MAX_DELTA_BYTES = 8 * 1024 * 1024;
const MIN_DELTA_BYTES = 256 * 1024;

function sizeOf(files: readonly CatalogFile[]): number {
  return files.reduce((sum, file) => sum + file.sizeBytes, 0);
}

/** The catalog on disk: one full file, then a delta for each later checkpoint. No file ever changes. */
export class CatalogFiles {
  totalBytes: number;

  private constructor(
    private readonly disk: Disk,
    private readonly directory: string,
    /** The full file, then the deltas in order. */
    public chain: readonly CatalogFile[],
  ) {
    this.totalBytes = sizeOf(chain);
  }

  static async create(disk: Disk, directory: string, storeId: string): Promise<CatalogFiles> {
    const header = { storeId, number: 0, firstSeq: 0, dataPosition: 0, salt: randomInt(2 ** 32) };
    const full = await writeCatalogFile(disk, join(directory, `${sortable(0)}.full`), header, []);
    return new CatalogFiles(disk, directory, [full]);
  }

  /** Reads only. `undefined` if there is no catalog. */
  static async open(disk: Disk, directory: string): Promise<CatalogFiles | undefined> {
    const names = (await disk.list(directory))
      .filter((name) => /^[0-9a-f]{12}\.(full|delta)$/.test(name))
      .sort();
    if (names.length === 0) return undefined;
    const fullIndex = names.findLastIndex((name) => name.endsWith(".full"));
    if (fullIndex < 0) throw storeDamaged(`${directory} has lost its full catalog file`);
    const chain: CatalogFile[] = [];
    for (const name of names.slice(fullIndex)) {
      const file = await inspectCatalogFile(disk, join(directory, name));
      const previous = chain.at(-1);
      if (previous && (file.number !== previous.number + 1 || file.storeId !== previous.storeId)) {
        throw storeDamaged(
          `catalog file ${sortable(previous.number + 1)}.delta is missing from ${directory}`,
        );
      }
      chain.push(file);
    }
    return new CatalogFiles(disk, directory, chain);
  }

  get last(): CatalogFile {
    return this.chain.at(-1)!;
  }

  get mergeIsDue(): boolean {
    const fullBytes = this.chain[0]!.sizeBytes;
    const allowedBytes = Math.min(MAX_DELTA_BYTES, Math.max(MIN_DELTA_BYTES, fullBytes));
    const allowedDeltas = Math.min(MAX_DELTAS, MIN_DELTAS + fullBytes / FULL_BYTES_PER_DELTA);
    return this.chain.length > allowedDeltas || this.totalBytes - fullBytes > allowedBytes;
  }

  read(file: CatalogFile, onlyKind?: number): AsyncGenerator<Chunk> {
    return readChunks(this.disk, file.path, onlyKind);
  }

  /** Durable once `syncNames` has followed. */
  async append(chunks: Iterable<Chunk>): Promise<void> {
    const header = { ...this.last, number: this.last.number + 1, salt: randomInt(2 ** 32) };
    const delta = await writeCatalogFile(this.disk, this.pathOf(header.number, "delta"), header, chunks);
    this.chain = [...this.chain, delta];
    this.totalBytes = sizeOf(this.chain);
  }

  syncNames(): Promise<void> {
    return this.disk.syncDirectory(this.directory);
  }

  /** Writes one full file for the chain so far. Deltas may be appended meanwhile. */
  writeMerged(): Promise<CatalogFile> {
    const { chain, last } = this;
    return writeCatalogFile(this.disk, this.pathOf(last.number, "full"), last, this.newestRows(chain));
  }

  /** Call once the merged file's name is durable. */
  async adopt(full: CatalogFile): Promise<void> {
    const replaced = this.chain.filter((file) => file.number <= full.number);
    this.chain = [full, ...this.chain.slice(replaced.length)];
    this.totalBytes = sizeOf(this.chain);
    for (const file of replaced) await this.disk.remove(file.path);
  }

  /** Removes what an interrupted write or merge left. */
  async removeLeftovers(): Promise<void> {
    const wanted = new Set(this.chain.map((file) => basename(file.path)));
    for (const name of await this.disk.list(this.directory)) {
      const isOurs = /^[0-9a-f]{12}\.(full|delta)(\.tmp)?$/.test(name);
      if (isOurs && !wanted.has(name)) await this.disk.remove(join(this.directory, name));
    }
  }

  private pathOf(number: number, kind: "full" | "delta"): string {
    return join(this.directory, `${sortable(number)}.${kind}`);
  }

  private async *newestRows(chain: readonly CatalogFile[]): AsyncGenerator<Chunk> {
    const seen = new Set<string>();
    for (const file of chain.toReversed()) {
      for await (const { kind, rows } of this.read(file)) {
        yield { kind, rows: rows.filter(([key, json]) => json !== "null" && !seen.has(key)) };
        if (file !== chain[0]) for (const [key] of rows) seen.add(key);
      }
    }
  }
}
