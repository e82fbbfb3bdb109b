import { randomBytes } from "node:crypto";
import { rmSync, type Stats } from "node:fs";
import { type FileHandle, link, lstat, open, rename, rm } from "node:fs/promises";
import { dirname, join } from "node:path";
import { syncDirectory } from "./directories.js";
import { errorCode, errorMessage, RetrolunError } from "./errors.js";

export interface AtomicFileOptions {
  /** Replace a regular file of that name. */
  readonly replace?: boolean;
  /** Checked once more before the file gets its name. */
  readonly signal?: AbortSignal;
}

interface Draft {
  readonly path: string;
  readonly temporaryPath: string;
  readonly handle: FileHandle;
}

const NO_HARD_LINKS = ["EPERM", "ENOTSUP", "ENOSYS"];
const EARLY_SYNC_BYTES = 16 * 2 ** 20;
const POLL_MILLISECONDS_PER_FILE = 10;
const unfinished = new Set<string>();

/** Fills a file (mode 0600) that appears under `path` only once it is complete and durable. */
export function writeAtomically<T>(
  path: string,
  fill: (handle: FileHandle) => Promise<T>,
  options: AtomicFileOptions = {},
): Promise<T> {
  return writeAllAtomically([path], ([handle]) => fill(handle!), options);
}

/** The same for files that belong together: none is named until all are durable, and then in order. */
export async function writeAllAtomically<T>(
  paths: readonly string[],
  fill: (handles: FileHandle[]) => Promise<T>,
  { replace = false, signal }: AtomicFileOptions = {},
): Promise<T> {
  const drafts: Draft[] = [];
  const named: string[] = [];
  try {
    for (const path of paths) await checkName(path, replace);
    for (const path of paths) drafts.push(await createDraft(path));
    const handles = drafts.map(({ handle }) => handle);
    const result = await syncDuring(handles, () => fill(handles));
    for (const handle of handles) await handle.sync();
    signal?.throwIfAborted();
    for (const draft of drafts) {
      await (replace ? rename(draft.temporaryPath, draft.path) : renameIfFree(draft));
      named.push(draft.path);
    }
    for (const directory of new Set(paths.map(dirname))) await syncDirectory(directory);
    return result;
  } catch (error) {
    // A file that replaced another is complete, and now the only copy.
    if (!replace) await Promise.allSettled(named.map((path) => rm(path)));
    throw error;
  } finally {
    await Promise.allSettled(drafts.map(dropDraft));
  }
}

/**
 * Keeps the disk busy while `work` runs, so that little is left for the last sync. A failure counts:
 * Linux reports lost pages only once, and the last sync would succeed.
 */
async function syncDuring<T>(handles: readonly FileHandle[], work: () => Promise<T>): Promise<T> {
  let failure: { error: unknown } | undefined;
  let syncing: Promise<void> | undefined;
  const syncedBlocks = handles.map(() => 0);
  async function syncGrown(): Promise<void> {
    for (const [index, handle] of handles.entries()) {
      const { blocks } = await handle.stat();
      if (blocks - syncedBlocks[index]! < EARLY_SYNC_BYTES / 512) continue;
      syncedBlocks[index] = blocks;
      await handle.datasync();
    }
  }
  const timer = setInterval(() => {
    syncing ??= syncGrown()
      .catch((error) => {
        failure ??= { error };
      })
      .finally(() => {
        syncing = undefined;
      });
  }, POLL_MILLISECONDS_PER_FILE * handles.length);
  let result: T;
  try {
    result = await work();
  } finally {
    clearInterval(timer);
    await syncing;
  }
  if (failure) throw failure.error;
  return result;
}

async function checkName(path: string, replace: boolean): Promise<void> {
  let existing: Stats;
  try {
    existing = await lstat(path);
  } catch (error) {
    if (errorCode(error) === "ENOENT") return;
    throw cannotCreate(path, error);
  }
  if (!existing.isFile()) {
    throw new RetrolunError(
      "NOT_A_FILE",
      `${JSON.stringify(path)} is not a regular file; choose another name`,
    );
  }
  if (!replace) {
    throw new RetrolunError(
      "FILE_EXISTS",
      `${JSON.stringify(path)} exists; remove it or choose another name`,
    );
  }
}

async function createDraft(path: string): Promise<Draft> {
  const temporaryPath = join(dirname(path), `.retrolun-${randomBytes(8).toString("hex")}.partial`);
  const handle = await open(temporaryPath, "wx+", 0o600).catch((error) => {
    throw cannotCreate(path, error);
  });
  if (unfinished.size === 0) process.on("exit", removeUnfinished);
  unfinished.add(temporaryPath);
  return { path, temporaryPath, handle };
}

/** Unlike `rename`, `link` fails when someone took the name meanwhile. */
async function renameIfFree({ path, temporaryPath }: Draft): Promise<void> {
  try {
    await link(temporaryPath, path);
  } catch (error) {
    await checkName(path, false);
    if (!NO_HARD_LINKS.includes(errorCode(error) ?? "")) throw error;
    return rename(temporaryPath, path);
  }
  await rm(temporaryPath);
}

async function dropDraft({ temporaryPath, handle }: Draft): Promise<void> {
  await Promise.allSettled([handle.close()]);
  await rm(temporaryPath, { force: true });
  unfinished.delete(temporaryPath);
  if (unfinished.size === 0) process.off("exit", removeUnfinished);
}

function removeUnfinished(): void {
  for (const path of unfinished) rmSync(path, { force: true });
}

function cannotCreate(path: string, cause: unknown): RetrolunError {
  const why = errorCode(cause) === "ENOENT" ? "its folder does not exist" : errorMessage(cause).split(",")[0];
  return new RetrolunError("CANNOT_CREATE", `cannot create ${JSON.stringify(path)}: ${why}`, { cause });
}
