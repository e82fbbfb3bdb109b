import { errorMessage, isOutOfSpace } from "../../../protocol/errors.js";
import { SharedTask, Turns, UnderWay } from "../../../protocol/tasks.js";
import { type Chunk, ChunkKind, type Row } from "./catalog-file.js";
import type { CatalogFiles } from "./catalog-files.js";
import { isIndexed } from "./keys.js";
import type { KeyRange, LevelIndex } from "./level-index.js";

const ROWS_PER_CHUNK = 256;

/** Values by key; `null` removes the key. */
export type Changes = Map<string, unknown>;

/**
 * Everything that the store knows besides its blocks, as keys and JSON values. A change is in the journal
 * first; it waits here for a checkpoint, which files it and brings the index up to date.
 */
export class Catalog {
  private changes: Changes = new Map();
  /** Changes to indexed tables that the index lacks. Queries lay them over it. */
  private readonly unindexed: Changes = new Map();
  private filedUnindexed: Changes[] = [];
  /** Whatever reads the files or writes the index. */
  private readonly indexing = new Turns();
  /** Uploads, which need the files that they began with. */
  readonly fileUsers = new UnderWay();
  private isSwitching = false;
  private readonly rebuilding = new SharedTask(() => this.indexing.run(() => this.index.rebuild()));
  private readonly merging = new SharedTask(() => this.merge());

  constructor(
    readonly files: CatalogFiles,
    private readonly index: LevelIndex,
    private readonly isReadOnly: boolean,
    private readonly warn: (message: string) => void,
  ) {}

  get changeCount(): number {
    return this.changes.size;
  }

  /** The value must not change afterwards. */
  put(key: string, value: unknown): void {
    this.changes.set(key, value);
    if (isIndexed(key)) this.unindexed.set(key, value);
  }

  takeChanges(): Changes {
    const taken = this.changes;
    this.changes = new Map();
    return taken;
  }

  /** For changes that were taken and could not be filed. */
  giveBack(taken: Changes): void {
    this.changes = new Map([...taken, ...this.changes]);
  }

  /** Durable when it resolves. */
  async file(changes: Changes): Promise<void> {
    await this.files.append(chunksOf(changes));
    await this.files.syncNames();
    this.filedUnindexed.push(changes);
    try {
      await this.updateIndex();
    } catch (error) {
      return this.warn(`cannot update the catalog's index: ${errorMessage(error)}`);
    }
    if (this.files.mergeIsDue && !this.merging.running) void this.merging.run();
  }

  async updateIndex(): Promise<void> {
    await this.indexing.run(async () => {
      try {
        if (await this.index.catchUp()) return;
      } catch (error) {
        // After a failed write Level refuses all others until it is opened again.
        await this.index.close();
        if (isOutOfSpace(error)) throw error;
        this.warn(`rebuilding the catalog's index: ${errorMessage(error)}`);
      }
      await this.index.rebuild();
    });
    for (const filed of this.filedUnindexed) {
      for (const [key, value] of filed) {
        if (this.unindexed.get(key) === value && !this.changes.has(key)) this.unindexed.delete(key);
      }
    }
    this.filedUnindexed = [];
  }

  /** For when the index contradicts what is known. */
  rebuildIndex(why: string): Promise<void> {
    if (!this.rebuilding.running) this.warn(`rebuilding the catalog's index: ${why}`);
    return this.rebuilding.running ?? this.rebuilding.run();
  }

  /** Rows of an indexed table in key order. Fewer than the limit means that there are no more. */
  async range<T>(range: KeyRange): Promise<[key: string, value: T][]> {
    if (!this.index.isOpen || this.isSwitching) await this.indexing.settled();
    try {
      return await this.overlaidRange<T>(range);
    } catch (error) {
      await this.rebuildIndex(errorMessage(error));
      return this.overlaidRange<T>(range);
    }
  }

  /** Reads both halves of every file. At damage it fails, after trying to write the catalog anew. */
  async verify(): Promise<void> {
    try {
      await this.indexing.run(async () => {
        for (const file of this.files.chain)
          for await (const _ of this.files.read(file, { needsBoth: true }));
      });
    } catch (error) {
      if (!this.isReadOnly) await this.merging.run();
      throw error;
    }
  }

  /** For a reader of a bucket: moves to the files that are in the directory now. No query sees a mixture. */
  async follow(apply: (rows: Map<string, unknown>) => void): Promise<void> {
    this.isSwitching = true;
    await this.indexing.run(async () => {
      try {
        await this.files.load();
        const rows = await readResident(this.files);
        if (!(await this.index.catchUp())) await this.index.rebuild();
        apply(rows);
        await this.files.removeLeftovers();
      } finally {
        this.isSwitching = false;
      }
    });
  }

  async close(): Promise<void> {
    await this.merging.settled();
    await this.indexing.run(() => this.index.close());
  }

  private async overlaidRange<T>(range: KeyRange): Promise<[string, T][]> {
    const overlay: Changes = new Map();
    let removedCount = 0;
    this.unindexed.forEach((value, key) => {
      if (key <= range.gt || key >= range.lt) return;
      overlay.set(key, value);
      if (value === null) removedCount++;
    });
    for (const [key, json] of await this.index.range({ ...range, limit: range.limit + removedCount })) {
      if (!overlay.has(key)) overlay.set(key, JSON.parse(json));
    }
    const order = range.reverse ? -1 : 1;
    const rows = [...overlay].filter(([, value]) => value !== null) as [string, T][];
    return rows.sort(([one], [other]) => (one < other ? -order : order)).slice(0, range.limit);
  }

  private async merge(): Promise<void> {
    try {
      const full = await this.files.writeMerged();
      await this.files.syncNames();
      const replaced = await this.indexing.run(async () => this.files.adopt(full));
      await this.fileUsers.settled();
      await this.files.remove(replaced);
    } catch (error) {
      this.warn(`cannot merge the catalog's files: ${errorMessage(error)}`);
    }
  }
}

/** Lazy, so that the event loop gets a turn between chunks. */
function* chunksOf(changes: Changes): Generator<Chunk> {
  const pending = { [ChunkKind.resident]: [] as Row[], [ChunkKind.indexed]: [] as Row[] };
  for (const [key, value] of changes) {
    const kind = isIndexed(key) ? ChunkKind.indexed : ChunkKind.resident;
    if (pending[kind].push([key, JSON.stringify(value)]) === ROWS_PER_CHUNK)
      yield { kind, rows: pending[kind].splice(0) };
  }
  for (const kind of [ChunkKind.resident, ChunkKind.indexed]) yield { kind, rows: pending[kind] };
}

/** The rows that are kept in memory, as of the last checkpoint. */
export async function readResident(files: CatalogFiles): Promise<Map<string, unknown>> {
  const rows = new Map<string, unknown>();
  for (const file of files.chain) {
    for await (const chunk of files.read(file, { onlyKind: ChunkKind.resident })) {
      for (const [key, json] of chunk.rows) {
        if (json === "null") rows.delete(key);
        else rows.set(key, JSON.parse(json));
      }
    }
  }
  return rows;
}
