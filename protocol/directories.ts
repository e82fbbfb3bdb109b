import { mkdir, open } from "node:fs/promises";
import { dirname, resolve } from "node:path";
import { errorCode } from "./errors.js";

/** Makes creates, renames and removals in the directory durable. */
export async function syncDirectory(path: Buffer | string): Promise<void> {
  const handle = await open(path, "r");
  await handle.sync().finally(() => handle.close());
}

/** Durably, and with its parents. Node's own recursive form never ends where a parent refuses with ENOENT. */
export async function makeDirectory(path: string, mode?: number): Promise<void> {
  const parent = dirname(resolve(path));
  try {
    await mkdir(path, { mode }).catch(async (error) => {
      if (errorCode(error) !== "ENOENT") throw error;
      await makeDirectory(parent, mode);
      await mkdir(path, { mode });
    });
  } catch (error) {
    if (errorCode(error) === "EEXIST") return;
    throw error;
  }
  await syncDirectory(parent);
}
