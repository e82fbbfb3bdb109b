/**
 * A manifest is stored twice, so that the loss of either copy is noticed and costs nothing. Copies count
 * only while they have no mark under pending/: removing the mark commits a backup, and putting it back
 * removes one, each in a single step.
 */
import { RetrolunError } from "../errors.js";
import { listObjects, type ObjectStorage } from "../storage/object-storage.js";
import { encodeDocument, readDocument } from "./document.js";
import { DamagedObjectError, onlyDamage } from "./errors.js";
import type { Lock } from "./lock.js";
import { BACKUP_ID, type Manifest, manifestSchema } from "./manifest.js";
import { pipelined } from "./pipeline.js";

const STEM = `${BACKUP_ID.source}\\.(?:0|[1-9]\\d{0,8})`;
const COPY_KEY = new RegExp(`^backups/(${STEM})\\.[ab]\\.json$`);
const MARK_KEY = new RegExp(`^pending/(${STEM})\\.json$`);
const PARALLEL_READS = 8;
const ATTEMPTS = 3;

export interface Catalog {
  /** Oldest first. */
  readonly manifests: Manifest[];
  /** Ids of the backups with no sound copy. */
  readonly unreadable: string[];
  readonly damage: { id: string; error: DamagedObjectError }[];
  /** Stems of manifests that are half written, half removed or replaced by a later revision. */
  readonly leftovers: string[];
  /** By id, the stem of the revision that counts. */
  readonly stems: Map<string, string>;
}

export const stemOf = ({ id, revision }: Manifest): string => `${id}.${revision}`;
const markKey = (stem: string): string => `pending/${stem}.json`;
const copyKeys = (stem: string): string[] => [`backups/${stem}.a.json`, `backups/${stem}.b.json`];
const revisionOf = (stem: string): number => Number(stem.split(".")[1]);

async function listStems(storage: ObjectStorage, prefix: string, pattern: RegExp): Promise<Set<string>> {
  const stems = new Set<string>();
  for await (const { key } of listObjects(storage, prefix)) {
    const stem = pattern.exec(key)?.[1];
    if (stem) stems.add(stem);
  }
  return stems;
}

async function readManifestCopy(storage: ObjectStorage, stem: string, key: string): Promise<Manifest> {
  const manifest = await readDocument(storage, key, manifestSchema);
  if (!manifest) throw new DamagedObjectError(key, "is missing");
  if (stemOf(manifest) !== stem) throw new DamagedObjectError(key, "describes another backup");
  return manifest;
}

async function readOnce(storage: ObjectStorage): Promise<Catalog> {
  // Marks are listed second: a copy that is seen had its mark written before it.
  const stored = await listStems(storage, "backups/", COPY_KEY);
  const marked = await listStems(storage, "pending/", MARK_KEY);
  const catalog: Catalog = {
    manifests: [],
    unreadable: [],
    damage: [],
    leftovers: [...marked],
    stems: new Map(),
  };
  for (const stem of [...stored].sort((a, b) => revisionOf(b) - revisionOf(a))) {
    const id = stem.split(".")[0]!;
    if (marked.has(stem)) continue;
    if (catalog.stems.has(id)) catalog.leftovers.push(stem);
    else catalog.stems.set(id, stem);
  }
  const reads = pipelined(catalog.stems, PARALLEL_READS, async ([id, stem]) => ({
    id,
    copies: await Promise.all(
      copyKeys(stem).map((key) => readManifestCopy(storage, stem, key).catch(onlyDamage)),
    ),
  }));
  for await (const { id, copies } of reads) {
    let manifest: Manifest | undefined;
    for (const copy of copies) {
      if (copy instanceof DamagedObjectError) catalog.damage.push({ id, error: copy });
      else manifest = copy;
    }
    if (manifest) catalog.manifests.push(manifest);
    else catalog.unreadable.push(id);
  }
  catalog.manifests.sort((a, b) => a.sequence - b.sequence || a.id.localeCompare(b.id));
  return catalog;
}

export async function readCatalog(storage: ObjectStorage): Promise<Catalog> {
  for (let attempt = 1; ; attempt++) {
    const catalog = await readOnce(storage);
    // Readers take no lock, so a prune may remove a backup between the listing and the read.
    const vanished = catalog.damage.some(({ error }) => error.problem === "is missing");
    if (!vanished || attempt === ATTEMPTS) return catalog;
  }
}

/** Takes an id or a start of it that no other shares, in any letter case. */
export function resolveId(catalog: Catalog, reference: string): string {
  const start = reference.toLowerCase();
  const ids = [...catalog.stems.keys()].filter((id) => start !== "" && id.toLowerCase().startsWith(start));
  if (ids.length === 1) return ids[0]!;
  throw ids.length === 0
    ? new RetrolunError(
        "BACKUP_NOT_FOUND",
        `there is no backup "${reference}"; list the repository to see its ids`,
      )
    : new RetrolunError(
        "BACKUP_AMBIGUOUS",
        `${ids.length} backups start with "${reference}"; give more of the id`,
      );
}

export function findManifest(catalog: Catalog, reference: string): Manifest {
  const id = resolveId(catalog, reference);
  const manifest = catalog.manifests.find((candidate) => candidate.id === id);
  if (!manifest) throw catalog.damage.find((damage) => damage.id === id)!.error;
  return manifest;
}

/** Writes a manifest that does not count until `commitManifest`. */
export async function stageManifest(storage: ObjectStorage, manifest: Manifest): Promise<void> {
  const stem = stemOf(manifest);
  const document = encodeDocument(manifest);
  await storage.put(markKey(stem), encodeDocument({}));
  for (const key of copyKeys(stem)) await storage.put(key, document);
}

export async function commitManifest(storage: ObjectStorage, manifest: Manifest, lock: Lock): Promise<void> {
  await lock.confirm();
  await storage.delete(markKey(stemOf(manifest)));
}

export async function removeManifest(storage: ObjectStorage, stem: string): Promise<void> {
  await storage.put(markKey(stem), encodeDocument({}));
  for (const key of copyKeys(stem)) await storage.delete(key);
  await storage.delete(markKey(stem));
}
