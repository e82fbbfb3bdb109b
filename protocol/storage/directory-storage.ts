import { type FileHandle, open, readdir, rm, stat, unlink } from "node:fs/promises";
import { basename, dirname, join, resolve } from "node:path";
import { writeAtomically } from "../atomic-file.js";
import { makeDirectory, syncDirectory } from "../directories.js";
import { errorCode, errorMessage, RetrolunError } from "../errors.js";
import type { ObjectPage, ObjectStorage, StoredObject } from "./object-storage.js";

const PAGE_OBJECTS = 1000;
const DRAFT_NAME = /^\.retrolun-[0-9a-f]+\.partial$/;

function unlessMissing(error: unknown): undefined {
  const code = errorCode(error);
  if (code === "ENOENT" || code === "ENOTDIR") return undefined;
  throw error;
}

async function readRange(file: FileHandle, offsetBytes: number, lengthBytes: number): Promise<Buffer> {
  const bytes = Buffer.allocUnsafe(lengthBytes);
  let filled = 0;
  while (filled < lengthBytes) {
    const { bytesRead } = await file.read(bytes, filled, lengthBytes - filled, offsetBytes + filled);
    if (bytesRead === 0) break;
    filled += bytesRead;
  }
  return bytes.subarray(0, filled);
}

/** An object is a file, closed to other users. The directory is made by the first put. */
export class DirectoryStorage implements ObjectStorage {
  readonly location: string;

  /** Directories whose own entries are known to be durable. */
  private readonly made = new Map<string, Promise<void>>();

  constructor(path: string) {
    this.location = resolve(path);
  }

  async put(key: string, content: Buffer): Promise<void> {
    await this.changing(() => this.write(key, content, true));
  }

  putIfAbsent(key: string, content: Buffer): Promise<boolean> {
    return this.changing(() => this.write(key, content, false));
  }

  async get(key: string, range?: { offsetBytes: number; lengthBytes: number }): Promise<Buffer | undefined> {
    const file = await open(this.path(key), "r").catch(unlessMissing);
    try {
      return await (range && file ? readRange(file, range.offsetBytes, range.lengthBytes) : file?.readFile());
    } finally {
      await file?.close();
    }
  }

  async list(prefix: string, next = ""): Promise<ObjectPage> {
    const objects: StoredObject[] = [];
    for await (const key of this.walk(prefix.slice(0, prefix.lastIndexOf("/") + 1), prefix, next)) {
      if (basename(key).startsWith(".")) continue;
      if (objects.length === PAGE_OBJECTS) return { objects, next: objects.at(-1)!.key };
      const status = await stat(this.path(key)).catch(unlessMissing);
      if (status) objects.push({ key, sizeBytes: status.size });
    }
    return { objects };
  }

  delete(key: string): Promise<void> {
    const path = this.path(key);
    return this.changing(async () => {
      await unlink(path).catch(unlessMissing);
      await syncDirectory(dirname(path)).catch(unlessMissing);
    });
  }

  async removeLeftovers(prefix: string): Promise<void> {
    for await (const key of this.walk(prefix, prefix, "")) {
      if (DRAFT_NAME.test(basename(key))) await rm(this.path(key), { force: true });
    }
  }

  private path(key: string): string {
    if (key.split("/").includes("..")) throw new RangeError(`the key "${key}" leaves the repository`);
    return join(this.location, key);
  }

  /** Keys below a directory, which is "" or ends in "/", that have the prefix and come after `after`. */
  private async *walk(directory: string, prefix: string, after: string): AsyncGenerator<string> {
    const entries = (await readdir(this.path(directory), { withFileTypes: true }).catch(unlessMissing)) ?? [];
    const keys: string[] = [];
    for (const entry of entries) {
      const key = directory + entry.name;
      if (!key.startsWith(prefix)) continue;
      const status = entry.isSymbolicLink() ? await stat(this.path(key)).catch(unlessMissing) : entry;
      keys.push(status?.isDirectory() ? `${key}/` : key);
    }
    for (const key of keys.sort()) {
      if (!key.endsWith("/")) {
        if (key > after) yield key;
      } else if (key > after || after.startsWith(key)) yield* this.walk(key, prefix, after);
    }
  }

  private async write(key: string, content: Buffer, replace: boolean, retried = false): Promise<boolean> {
    const path = this.path(key);
    await this.makeDirectory(dirname(path));
    try {
      await writeAtomically(path, (file) => file.writeFile(content), { replace });
      return true;
    } catch (error) {
      if (error instanceof RetrolunError && error.reason === "FILE_EXISTS") return false;
      // A prune has taken the draft of a lock for a leftover.
      if (errorCode(error) === "ENOENT" && !retried) return this.write(key, content, replace, true);
      throw error;
    }
  }

  private makeDirectory(path: string): Promise<void> {
    const make = async (): Promise<void> => {
      const parent = dirname(path);
      const isOurs = path.length > this.location.length;
      if (!isOurs && (await stat(path).catch(unlessMissing))) return;
      await this.makeDirectory(parent);
      await makeDirectory(path, 0o700);
      // Another process may have made it, and not synced it yet.
      await syncDirectory(parent);
    };
    const making = this.made.get(path) ?? make();
    this.made.set(path, making);
    return making.catch((error: unknown) => {
      this.made.delete(path);
      throw error;
    });
  }

  private async changing<T>(change: () => Promise<T>): Promise<T> {
    try {
      return await change();
    } catch (error) {
      const cause = error instanceof RetrolunError ? error.cause : error;
      if (errorCode(cause) === undefined) throw error;
      throw new RetrolunError(
        "CANNOT_WRITE",
        `cannot write to the repository "${this.location}" (${errorMessage(cause).split(",")[0]}); fix that and run the command again`,
        { cause },
      );
    }
  }
}
