import { randomInt } from "node:crypto";
import { basename, join } from "node:path";
import { RetrolunError } from "../../../protocol/errors.js";
import type { Disk } from "../../disk/disk.js";
import { storeDamaged } from "../errors.js";
import { sortable } from "../log/segment.js";
import {
  type CatalogFile,
  type Chunk,
  inspectCatalogFile,
  type ReadOptions,
  readChunks,
  writeCatalogFile,
} from "./catalog-file.js";

/** The larger the full file, the more deltas may gather before it is written again. */
const MIN_DELTAS = 8;
const MAX_DELTAS = 64;
const FULL_BYTES_PER_DELTA = 32 * 1024;
/** A merge keeps the deltas' keys in memory. */
const MAX_DELTA_BYTES = 16 * 1024 * 1024;
const MIN_DELTA_BYTES = 512 * 1024;

export function isCatalogName(name: string): boolean {
  return /^[0-9a-f]{12}\.(full|delta)$/.test(name);
}

/** The catalog on disk: one full file, then a delta for each later checkpoint. No file ever changes. */
export class CatalogFiles {
  /** The full file, then the deltas in order. Empty if there is no catalog. */
  chain: readonly CatalogFile[] = [];
  totalBytes = 0;

  constructor(
    private readonly disk: Disk,
    private readonly directory: string,
  ) {}

  get last(): CatalogFile {
    return this.chain.at(-1)!;
  }

  get mergeIsDue(): boolean {
    const fullBytes = this.chain[0]!.sizeBytes;
    const allowedBytes = Math.min(MAX_DELTA_BYTES, Math.max(MIN_DELTA_BYTES, fullBytes));
    const allowedDeltas = Math.min(MAX_DELTAS, MIN_DELTAS + fullBytes / FULL_BYTES_PER_DELTA);
    return this.chain.length > allowedDeltas || this.totalBytes - fullBytes > allowedBytes;
  }

  async create(storeId: string): Promise<void> {
    const header = { storeId, number: 0, firstSeq: 0, dataPosition: 0, salt: randomInt(2 ** 32) };
    this.setChain([await writeCatalogFile(this.disk, this.pathOf(0, "full"), header, [])]);
  }

  /** Reads only. With `onFault`, a delta that is lost or damaged is reported, and the chain ends before it. */
  async load(onFault?: (fault: RetrolunError) => void): Promise<void> {
    const { disk, directory } = this;
    const names = (await disk.list(directory)).filter(isCatalogName).sort();
    const fullIndex = names.findLastIndex((name) => name.endsWith(".full"));
    if (fullIndex < 0 && names.length > 0) throw storeDamaged(`${directory} has lost its full catalog file`);
    const chain: CatalogFile[] = [];
    try {
      for (const name of names.slice(fullIndex)) {
        const file = await inspectCatalogFile(disk, join(directory, name));
        const previous = chain.at(-1);
        if (previous && (file.number !== previous.number + 1 || file.storeId !== previous.storeId)) {
          throw storeDamaged(
            `catalog file ${sortable(previous.number + 1)}.delta is missing from ${directory}`,
          );
        }
        for await (const _ of onFault ? this.read(file) : []);
        chain.push(file);
      }
    } catch (error) {
      const isDamage = error instanceof RetrolunError && error.reason === "STORE_DAMAGED";
      if (!onFault || !isDamage || chain.length === 0) throw error;
      onFault(error);
    }
    this.setChain(chain);
  }

  read(file: CatalogFile, options: ReadOptions = {}): AsyncGenerator<Chunk> {
    return readChunks(this.disk, file.path, options);
  }

  /** Durable once `syncNames` has followed. */
  async append(chunks: Iterable<Chunk>): Promise<void> {
    const header = { ...this.last, number: this.last.number + 1, salt: randomInt(2 ** 32) };
    const delta = await writeCatalogFile(this.disk, this.pathOf(header.number, "delta"), header, chunks);
    this.setChain([...this.chain, delta]);
  }

  syncNames(): Promise<void> {
    return this.disk.syncDirectory(this.directory);
  }

  /** Writes one full file for the chain so far. Deltas may be appended meanwhile. */
  writeMerged(): Promise<CatalogFile> {
    const { chain, last } = this;
    return writeCatalogFile(this.disk, this.pathOf(last.number, "full"), last, this.newestRows(chain));
  }

  /** Call once the merged file's name is durable. Returns the files that it makes needless. */
  adopt(full: CatalogFile): CatalogFile[] {
    const replaced = this.chain.filter((file) => file.number <= full.number);
    this.setChain([full, ...this.chain.slice(replaced.length)]);
    return replaced.filter((file) => file.path !== full.path);
  }

  async remove(files: readonly CatalogFile[]): Promise<void> {
    for (const file of files) await this.disk.remove(file.path);
  }

  /** Removes every catalog file that is not in the chain: what an interrupted write or merge left. */
  async removeLeftovers(): Promise<void> {
    const wanted = new Set(this.chain.map((file) => basename(file.path)));
    for (const name of await this.disk.list(this.directory)) {
      if (isCatalogName(name.replace(/\.tmp$/, "")) && !wanted.has(name))
        await this.disk.remove(join(this.directory, name));
    }
  }

  private setChain(chain: readonly CatalogFile[]): void {
    this.chain = chain;
    this.totalBytes = chain.reduce((sum, file) => sum + file.sizeBytes, 0);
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
