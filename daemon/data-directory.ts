import { chmod, lstat, readdir, stat, unlink } from "node:fs/promises";
import { dirname } from "node:path";
import { errorCode, errorMessage, RetrolunError } from "../protocol/errors.js";
import { systemDisk } from "../providers/disk/system-disk.js";

/** Makes the directory, closed to others. One that already holds files keeps the mode that its owner chose. */
export async function prepareDirectory(path: string): Promise<void> {
  try {
    await systemDisk.makeDirectory(path);
    const isOurs = (await stat(path)).uid === process.geteuid?.();
    if (isOurs && (await readdir(path)).length === 0) await chmod(path, 0o700);
  } catch (cause) {
    const message = `cannot use ${path} for data (${errorMessage(cause)}); name another directory with --data`;
    throw new RetrolunError("DATA_DIRECTORY", message, { cause });
  }
}

/**
 * Has `listen` bind a socket that only its owner can use. It must bind before it first waits.
 * Call this only with the store's lock held: that is what makes an old socket a stale one.
 */
export async function listenPrivately(path: string, listen: () => Promise<unknown>): Promise<void> {
  try {
    await bind(path, listen);
  } catch (cause) {
    if (!["EACCES", "EPERM", "EROFS"].includes(errorCode(cause) ?? "")) throw cause;
    const message = `cannot create the socket ${path}, because this user may not write to ${dirname(path)}; check its owner and permissions`;
    throw new RetrolunError("DATA_DIRECTORY", message, { cause });
  }
}

async function bind(path: string, listen: () => Promise<unknown>): Promise<void> {
  const old = await lstat(path).catch((error) => {
    if (errorCode(error) !== "ENOENT") throw error;
  });
  if (old && !old.isSocket()) {
    throw new RetrolunError("DATA_DIRECTORY", `${path} is in the way of a socket; move it elsewhere`);
  }
  if (old) await unlink(path);
  const umask = process.umask(0o077);
  const listening = listen();
  process.umask(umask);
  await listening;
  await chmod(path, 0o600);
}
