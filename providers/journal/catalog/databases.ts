import { rm } from "node:fs/promises";
import { join } from "node:path";
import { Level } from "level";
import { errorCode, errorMessage, RetrolunError } from "../../../protocol/errors.js";

export type Database = Pick<Level<string, string>, "batch" | "iterator" | "get" | "close">;

/** The store's uses of Level, passed in because Level cannot go through a simulated disk. */
export interface Databases {
  /** Held until closed, or until the process dies. */
  lock(): Promise<{ close(): Promise<void> }>;
  openIndex(): Promise<Database>;
  destroyIndex(): Promise<void>;
}

async function openLevel(path: string): Promise<Level<string, string>> {
  const database = new Level<string, string>(path, {
    writeBufferSize: 1024 * 1024,
    cacheSize: 4 * 1024 * 1024,
  });
  try {
    await database.open();
    return database;
  } catch (error) {
    const cause = (error as Error).cause ?? error;
    if (!/no space left|quota exceeded/i.test(errorMessage(cause))) throw cause;
    throw Object.assign(new Error(errorMessage(cause)), { code: "ENOSPC" });
  }
}

export function levelDatabases(directory: string): Databases {
  const lockPath = join(directory, "lock");
  const indexPath = join(directory, "index");
  return {
    // Node has no file locks, but an empty Level database holds one that the kernel frees at exit.
    async lock(): Promise<Level<string, string>> {
      for (let firstTry = true; ; firstTry = false) {
        try {
          return await openLevel(lockPath);
        } catch (error) {
          if (errorCode(error) === "LEVEL_LOCKED") {
            throw new RetrolunError("STORE_LOCKED", `another retrolun is using ${directory}; stop it first`);
          }
          if (!firstTry || errorCode(error) === "ENOSPC") throw error;
          // Level takes its lock before it reads anything, so nobody holds a database that is damaged.
          await rm(join(lockPath, "CURRENT"), { force: true });
        }
      }
    },
    openIndex: (): Promise<Database> => openLevel(indexPath),
    destroyIndex: (): Promise<void> => rm(indexPath, { recursive: true, force: true }),
  };
}
