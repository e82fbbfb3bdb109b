/**
 * Every step leaves all remaining backups whole: manifests go before the data that only they need, and a
 * pack's next generation is stored before the last is deleted. The next prune finishes what one began.
 */
import { RetrolunError } from "../errors.js";
import type { ObjectStorage } from "../storage/object-storage.js";
import { type Catalog, readCatalog, removeManifest } from "./catalog.js";
import {
  BLOCK_BYTES,
  blockStart,
  CHUNK_SLOTS,
  type Chunk,
  countBits,
  decodeChunk,
  encodeChunk,
} from "./chunk.js";
import { onlyDamage } from "./errors.js";
import { type Lock, type LockContext, withLock } from "./lock.js";
import type { Manifest } from "./manifest.js";
import { encodePack, listPacks, missingPack, packKey, readPack, readTable, type StoredPack } from "./pack.js";
import { PackReader } from "./pack-reader.js";
import { pipelined } from "./pipeline.js";
import { checkpoint, type OperationOptions } from "./progress.js";
import { type Retention, selectForRemoval } from "./retention.js";
import { Usage } from "./usage.js";
import { checkPack } from "./verify.js";

const DEFAULT_MAX_UNUSED_PERCENT = 5;
const PARALLEL_CHUNKS = 8;
const PREFIXES = ["backups/", "locks/", "packs/", "pending/"];

export interface PruneOptions extends Retention, OperationOptions {
  /** A pack is rewritten if more of it than this is unused. Default: 5. With 0, no pruned block remains. */
  readonly maxUnusedPercent?: number;
  /** Changes nothing, and estimates `freedBytes`. */
  readonly dryRun?: boolean;
}

export interface PruneResult {
  /** Ids, oldest first. */
  readonly removed: string[];
  readonly kept: string[];
  freedBytes: number;
  /** Left in packs that were not worth rewriting. */
  unusedBytes: number;
  readonly warnings: string[];
}

class Sweep {
  constructor(
    private readonly storage: ObjectStorage,
    private readonly lock: Lock,
    private readonly usage: Usage,
    private readonly options: PruneOptions,
    private readonly result: PruneResult,
  ) {}

  async run(): Promise<void> {
    const used: StoredPack[][] = [];
    // Deleting goes first, to make room for rewriting.
    for await (const generations of listPacks(this.storage)) {
      if (this.usage.packs.has(generations[0]!.pack)) used.push(generations);
      else for (const pack of generations) await this.delete(pack);
    }
    const total = used.reduce((sum, [newest]) => sum + newest!.sizeBytes, 0);
    let done = 0;
    for (const [newest, ...older] of used) {
      await this.compact(newest!, older).catch((error: unknown) => {
        const { object, problem } = onlyDamage(error);
        this.result.warnings.push(`${object} ${problem}, and was left as it is; verify the repository`);
      });
      done += newest!.sizeBytes;
      checkpoint(this.options, { phase: "compact", done, total });
    }
  }

  private async delete({ key, sizeBytes }: StoredPack): Promise<void> {
    this.options.signal?.throwIfAborted();
    this.result.freedBytes += sizeBytes;
    if (this.options.dryRun) return;
    await this.lock.confirm();
    await this.storage.delete(key);
  }

  private async compact(newest: StoredPack, older: StoredPack[]): Promise<void> {
    const damage = older.length > 0 && (await checkPack(this.storage, newest)).error;
    if (damage) throw damage;
    for (const pack of older) await this.delete(pack);

    const table = await readTable(this.storage, newest);
    if (!table) throw missingPack(newest.pack);
    let unusedBytes = 0;
    for (const { number, mask, storedBytes } of table.chunks.values()) {
      const unusedSlots = countBits(mask & ~this.usage.mask(newest.pack, number));
      unusedBytes += Math.ceil((storedBytes * unusedSlots) / countBits(mask));
    }
    if (
      unusedBytes * 100 <=
      table.sizeBytes * (this.options.maxUnusedPercent ?? DEFAULT_MAX_UNUSED_PERCENT)
    ) {
      this.result.unusedBytes += unusedBytes;
    } else if (this.options.dryRun) this.result.freedBytes += unusedBytes;
    else await this.rewrite(newest);
  }

  private async rewrite(old: StoredPack): Promise<void> {
    const usedSlots = (chunk: Chunk): number => chunk.mask & this.usage.mask(old.pack, chunk.number);
    const thin = async (chunk: Chunk): Promise<Chunk> => {
      const plain = await decodeChunk(old.key, chunk, chunk.stored);
      const mask = usedSlots(chunk);
      if (mask === chunk.mask) return chunk;
      const starts = Array.from({ length: CHUNK_SLOTS }, (_, slot) => slot)
        .filter((slot) => mask & (1 << slot))
        .map((slot) => blockStart(chunk.mask, slot));
      const blocks = starts.map((start) => plain.subarray(start, start + BLOCK_BYTES));
      return encodeChunk(chunk.number, mask, Buffer.concat(blocks));
    };
    const { chunks } = await readPack(this.storage, old);
    const kept: Chunk[] = [];
    for await (const chunk of pipelined(chunks.filter(usedSlots), PARALLEL_CHUNKS, thin)) kept.push(chunk);
    const next = { pack: old.pack, generation: old.generation + 1 };
    const bytes = encodePack(next, kept);
    await this.lock.confirm();
    await this.storage.put(packKey(next), bytes);
    this.result.freedBytes -= bytes.length;
    await this.delete(old);
  }
}

/** What a backup needs cannot be told if its manifest or map is damaged, and then nothing is safe to delete. */
async function measureUsage(
  storage: ObjectStorage,
  kept: Manifest[],
  unreadable: string[],
  options: PruneOptions,
): Promise<Usage> {
  const refusal = (id: string): Error =>
    new RetrolunError(
      "BACKUP_DAMAGED",
      `nothing was pruned, because backup ${id} is damaged; verify the repository, then repair the damaged backups or remove them by id`,
    );
  if (unreadable[0]) throw refusal(unreadable[0]);
  const usage = new Usage(new PackReader(storage), options.signal);
  for (const [done, manifest] of kept.entries()) {
    checkpoint(options, { phase: "scan", done, total: kept.length });
    await usage.add(manifest);
    if (usage.damage.size > 0) throw refusal(manifest.id);
  }
  return usage;
}

async function removeManifests(
  storage: ObjectStorage,
  lock: Lock,
  catalog: Catalog,
  ids: string[],
): Promise<void> {
  // Old revisions go first: one would count again if the revision that replaced it went before it.
  for (const stem of [...catalog.leftovers, ...ids.map((id) => catalog.stems.get(id)!)]) {
    await lock.confirm();
    await removeManifest(storage, stem);
  }
}

export async function pruneRepository(context: LockContext, options: PruneOptions): Promise<PruneResult> {
  const { storage } = context;
  const { maxUnusedPercent = DEFAULT_MAX_UNUSED_PERCENT, dryRun = false, signal } = options;
  if (!(maxUnusedPercent >= 0 && maxUnusedPercent <= 100)) {
    throw new RetrolunError("INVALID_RETENTION", "the unused share of a pack must be from 0 to 100 percent");
  }
  return withLock(context, { operation: "prune", exclusive: !dryRun, signal }, async (lock) => {
    const catalog = await readCatalog(storage);
    const selected = selectForRemoval(catalog, options, context.now());
    const kept = catalog.manifests.filter(({ id }) => !selected.has(id));
    const unreadable = catalog.unreadable.filter((id) => !selected.has(id));
    const usage = await measureUsage(storage, kept, unreadable, options);
    const removed = [...catalog.unreadable, ...catalog.manifests.map(({ id }) => id)].filter((id) =>
      selected.has(id),
    );
    const result = { removed, kept: kept.map(({ id }) => id), freedBytes: 0, unusedBytes: 0, warnings: [] };
    signal?.throwIfAborted();
    if (!dryRun) {
      for (const prefix of PREFIXES) await storage.removeLeftovers?.(prefix);
      await removeManifests(storage, lock, catalog, removed);
    }
    await new Sweep(storage, lock, usage, options, result).run();
    return result;
  });
}
