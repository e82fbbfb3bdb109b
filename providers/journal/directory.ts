import { randomUUID } from "node:crypto";
import { endianness } from "node:os";
import { join } from "node:path";
import { errorCode, RetrolunError } from "../../protocol/errors.js";
import type { Disk } from "../disk/disk.js";
import { CatalogFiles } from "./catalog/catalog-files.js";
import { FORMAT_VERSION, refuseNewer, storeDamaged } from "./file-header.js";

/** The places inside a store's directory. */
export class StoreDirectory {
  readonly logPath: string;
  readonly catalogPath: string;
  private readonly formatPath: string;

  constructor(
    readonly disk: Disk,
    readonly path: string,
  ) {
    this.logPath = join(path, "log");
    this.catalogPath = join(path, "catalog");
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

  /** Opens the catalog, and makes a new store if there is none. Needs the lock. */
  async openCatalog(): Promise<CatalogFiles> {
    const { disk } = this;
    const hasFormat = await this.checkFormat();
    await disk.makeDirectory(this.logPath);
    await disk.makeDirectory(this.catalogPath);
    let files = await CatalogFiles.open(disk, this.catalogPath);
    if (!files && (hasFormat || (await disk.list(this.logPath)).length > 0)) {
      throw storeDamaged(`${this.catalogPath} has lost its files`);
    }
    files ??= await CatalogFiles.create(disk, this.catalogPath, randomUUID());
    // A killed process may have left its last file's name in the page cache only.
    await files.syncNames();
    if (!hasFormat) await this.writeFormat();
    return files;
  }

  /** Not synced: every other file has its own version, and a lost format file is written again. */
  private async writeFormat(): Promise<void> {
    const file = await this.disk.open(this.formatPath, "create");
    await file.write(Buffer.from(`retrolun store ${FORMAT_VERSION}\n`), 0).finally(() => file.close());
  }
}
