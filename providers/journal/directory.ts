import { randomUUID } from "node:crypto";
import { endianness } from "node:os";
import { join } from "node:path";
import { errorCode, RetrolunError } from "../../protocol/errors.js";
import type { Disk } from "../disk/disk.js";
import { CatalogFiles } from "./catalog/catalog-files.js";
import { storeDamaged } from "./errors.js";
import { FORMAT_VERSION, refuseNewer } from "./file-header.js";

/** The places inside a store's directory. */
export class StoreDirectory {
  readonly logPath: string;
  readonly catalogPath: string;
  private readonly formatPath: string;

  constructor(
    readonly disk: Disk,
    readonly path: string,
    isReader = false,
  ) {
    this.logPath = join(path, "log");
    // A reader's copy has the writer's claim to the bucket in it, so it must never pass for a store.
    this.catalogPath = join(path, isReader ? "reader-catalog" : "catalog");
    this.formatPath = join(path, "format");
  }

  /** Changes nothing, so it can come before the lock. Resolves to whether the store says what it is. */
  async checkFormat(): Promise<boolean> {
    if (endianness() !== "LE")
      throw new RetrolunError("UNSUPPORTED", "retrolun needs a little-endian processor");
    try {
      const file = await this.disk.open(this.formatPath, "read");
      const bytes = Buffer.alloc(64);
      await file.read(bytes, 0).finally(() => file.close());
      const version = /^retrolun store (\d+)\n/.exec(bytes.toString())?.[1];
      refuseNewer(Number(version ?? 0), this.formatPath);
      return version !== undefined;
    } catch (error) {
      if (errorCode(error) === "ENOENT") return false;
      throw error;
    }
  }

  async makeFolders(): Promise<void> {
    await this.disk.makeDirectory(this.logPath);
    await this.disk.makeDirectory(this.catalogPath);
  }

  async hasLogFiles(): Promise<boolean> {
    return (await this.disk.list(this.logPath)).length > 0;
  }

  /** Reads only. The chain is empty if there is no store yet. */
  async loadCatalog(onFault?: (message: string) => void): Promise<CatalogFiles> {
    const files = new CatalogFiles(this.disk, this.catalogPath);
    await files.load(onFault && ((fault) => onFault(fault.message.split("; ")[0]!)));
    if (files.chain.length === 0 && ((await this.checkFormat()) || (await this.hasLogFiles()))) {
      throw storeDamaged(`${this.catalogPath} has lost its files`);
    }
    return files;
  }

  /** Makes a new store if there is none. Needs the lock. */
  async establish(files: CatalogFiles): Promise<void> {
    if (files.chain.length === 0) await files.create(randomUUID());
    // A killed process may have left its last file's name in the page cache only.
    await files.syncNames();
    if (!(await this.checkFormat())) await this.writeFormat();
  }

  /** Not synced: every other file has its own version, and a lost format file is written again. */
  private async writeFormat(): Promise<void> {
    const file = await this.disk.open(this.formatPath, "create");
    await file.write(Buffer.from(`retrolun store ${FORMAT_VERSION}\n`), 0).finally(() => file.close());
  }
}
