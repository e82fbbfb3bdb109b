import { errorCode, RetrolunError } from "../errors.js";
import type { ObjectStorage } from "../storage/object-storage.js";
import { readCatalog, resolveId } from "./catalog.js";
import { type Chunk, decodeChunk } from "./chunk.js";
import { DamagedObjectError, onlyDamage } from "./errors.js";
import { Lock, type LockContext } from "./lock.js";
import type { Manifest } from "./manifest.js";
import { checkMarker } from "./marker.js";
import { listPacks, missingPack, readPack, type StoredPack } from "./pack.js";
import { PackReader } from "./pack-reader.js";
import { pipelined } from "./pipeline.js";
import { checkpoint, type OperationOptions } from "./progress.js";
import { Usage } from "./usage.js";

const PARALLEL_PACKS = 2;
const PARALLEL_CHUNKS = 8;

export interface VerifyOptions extends OperationOptions {
  /** Checks only this backup and the packs that it needs. */
  readonly backup?: string;
}

export interface VerifyProblem {
  readonly object: string;
  /** Completes a sentence about the object, as in "is missing". */
  readonly problem: string;
}

export interface VerifyReport {
  /** There are no problems. */
  readonly ok: boolean;
  readonly backups: number;
  readonly packs: number;
  readonly packBytes: number;
  /** One for each object. */
  readonly problems: readonly VerifyProblem[];
  /** Ids of the backups that cannot be restored whole. The others can. */
  readonly damagedBackups: readonly string[];
}

interface PackCheck {
  readonly error: DamagedObjectError | undefined;
  /** By chunk number, the slots that can be read. */
  readonly sound: Map<number, number>;
}

export async function checkPack(storage: ObjectStorage, pack: StoredPack): Promise<PackCheck> {
  const sound = new Map<number, number>();
  const read = await readPack(storage, pack).catch((error: unknown) =>
    errorCode(error) === "EIO" ? new DamagedObjectError(pack.key, "cannot be read (EIO)") : onlyDamage(error),
  );
  if (read instanceof DamagedObjectError) return { error: read, sound };
  let error = read.overlong ? new DamagedObjectError(pack.key, "has bytes after its last chunk") : undefined;
  const check = (chunk: Chunk): Promise<DamagedObjectError | undefined> =>
    decodeChunk(pack.key, chunk, chunk.stored).then(
      () => void sound.set(chunk.number, chunk.mask),
      onlyDamage,
    );
  for await (const damage of pipelined(read.chunks, PARALLEL_CHUNKS, check)) error ??= damage;
  return { error, sound };
}

function needsMore(needed: Uint16Array | undefined, sound: ReadonlyMap<number, number>): boolean {
  return needed?.some((mask, chunk) => (mask & ~(sound.get(chunk) ?? 0)) !== 0) ?? false;
}

async function verify(storage: ObjectStorage, options: VerifyOptions): Promise<VerifyReport> {
  const problems = new Map<string, VerifyProblem>();
  const note = (error: DamagedObjectError | undefined): void => {
    if (error && !problems.has(error.object)) {
      problems.set(error.object, { object: error.object, problem: error.problem });
    }
  };
  note(await checkMarker(storage));
  const catalog = await readCatalog(storage);
  const only = options.backup === undefined ? undefined : resolveId(catalog, options.backup);
  const isWanted = (id: string): boolean => only === undefined || id === only;
  for (const { id, error } of catalog.damage) if (isWanted(id)) note(error);
  const manifests = catalog.manifests.filter(({ id }) => isWanted(id));
  const damagedBackups = catalog.unreadable.filter(isWanted);
  const backups = manifests.length + damagedBackups.length;

  const reader = new PackReader(storage);
  const usage = new Usage(reader, options.signal);
  for (const [done, manifest] of manifests.entries()) {
    checkpoint(options, { phase: "scan", done, total: manifests.length });
    await usage.add(manifest);
  }
  for (const error of usage.damage.values()) note(error);

  const packs: StoredPack[] = [];
  for await (const generations of listPacks(storage)) {
    if (only === undefined || usage.packs.has(generations[0]!.pack)) packs.push(...generations);
  }
  const total = packs.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0);
  // The packs that lack something needed, with what they still have.
  const lacking = new Map<string, ReadonlyMap<number, number>>();
  const present = new Set(packs.map(({ pack }) => pack));
  for (const pack of usage.packs.keys()) {
    if (present.has(pack)) continue;
    note(missingPack(pack));
    lacking.set(pack, new Map());
  }
  let done = 0;
  const checks = pipelined(packs, PARALLEL_PACKS, async (pack) => ({
    pack,
    ...(await checkPack(storage, pack)),
  }));
  for await (const { pack, error, sound } of checks) {
    // A backup that fails removes its packs, and may do so while they are being checked.
    if (usage.packs.has(pack.pack) || error?.problem !== "is missing") note(error);
    if (needsMore(usage.packs.get(pack.pack), sound)) {
      note(error ?? new DamagedObjectError(pack.key, "lacks blocks that a backup needs"));
      lacking.set(pack.pack, sound);
    }
    done += pack.sizeBytes;
    checkpoint(options, { phase: "verify", done, total });
  }

  const isHurt = async (manifest: Manifest): Promise<boolean> => {
    const own = new Usage(reader, options.signal);
    await own.add(manifest);
    return own.damage.size > 0 || [...lacking].some(([pack, sound]) => needsMore(own.packs.get(pack), sound));
  };
  if (lacking.size > 0 || usage.damage.size > 0) {
    for (const manifest of manifests) if (await isHurt(manifest)) damagedBackups.push(manifest.id);
  }
  const ok = problems.size === 0;
  return {
    ok,
    backups,
    packs: packs.length,
    packBytes: total,
    problems: [...problems.values()],
    damagedBackups,
  };
}

export async function verifyRepository(context: LockContext, options: VerifyOptions): Promise<VerifyReport> {
  // The lock only keeps a prune from passing for damage, so a repository that cannot be written does without.
  const request = { operation: "verify", exclusive: false, signal: options.signal };
  const lock = await Lock.acquire(context, request).catch((error: unknown) => {
    if (error instanceof RetrolunError && error.reason === "CANNOT_WRITE") return undefined;
    throw error;
  });
  try {
    return await verify(context.storage, options);
  } finally {
    await lock?.release();
  }
}
