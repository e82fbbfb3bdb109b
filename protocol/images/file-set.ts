import { realpath, stat } from "node:fs/promises";
import { dirname, isAbsolute, join } from "node:path";
import { errorCode, errorMessage, RetrolunError } from "../errors.js";
import { FileDevice } from "../file-device.js";
import { ImageFile, PageCache } from "./image-file.js";
import { MAX_FILES, SECTOR_BYTES } from "./limits.js";
import { corrupt, overLimit, quoted } from "./refusals.js";

/** What one file of an image is to another. */
export type FileRole = "parent" | "extent" | "data file";

/** Opens the files of one chain, and keeps the names found in images from reaching anything else. */
export class FileSet {
  private readonly devices: FileDevice[] = [];
  private readonly cache = new PageCache();
  private folder = "";

  constructor(private readonly allowOutside: boolean) {}

  async openTop(path: string): Promise<ImageFile> {
    const realPath = await resolveLinks(path);
    if (!realPath) throw new RetrolunError("IMAGE_MISSING", `${quoted(path)} does not exist`);
    this.folder = join(await realpath(dirname(path)), "/");
    return this.open(path, realPath);
  }

  /** Opens the first of `names` that exists. */
  async openReferenced(from: ImageFile, role: FileRole, ...names: string[]): Promise<ImageFile> {
    for (const name of names) {
      if (name === "" || name.includes("\0"))
        throw corrupt(from.path, `its ${role} is named ${quoted(name)}`);
      // Not `join`: it would cancel ".." against a folder that may be a link.
      const path = isAbsolute(name) ? name : `${await realpath(dirname(from.path))}/${name}`;
      const realPath = await resolveLinks(path);
      if (!realPath) continue;
      const inside = realPath.startsWith(this.folder) && !(await stat(realPath)).isBlockDevice();
      if (inside || this.allowOutside) return this.open(path, realPath);
      throw new RetrolunError(
        "IMAGE_OUTSIDE_FOLDER",
        `the ${role} of ${quoted(from.path)} is ${quoted(realPath)}, a device or outside the image's folder; ` +
          "if you trust the image, pass --allow-outside",
      );
    }
    throw new RetrolunError(
      "IMAGE_MISSING",
      `the ${role} of ${quoted(from.path)}, ${quoted(names[0]!)}, is missing; put it back under that name`,
    );
  }

  async close(): Promise<void> {
    await Promise.all(this.devices.splice(0).map((device) => device.close()));
  }

  private async open(path: string, realPath: string): Promise<ImageFile> {
    if (this.devices.length === MAX_FILES) throw overLimit(path, `a chain has at most ${MAX_FILES} files`);
    const device = await FileDevice.open(realPath).catch((error) => {
      throw error instanceof RetrolunError ? error : unreadable(path, error);
    });
    this.devices.push(device);
    const stats = await stat(realPath);
    const holeBytes = stats.size - stats.blocks * SECTOR_BYTES;
    return new ImageFile(path, realPath, device, stats.isBlockDevice(), holeBytes, this.cache);
  }
}

async function resolveLinks(path: string): Promise<string | undefined> {
  try {
    return await realpath(path);
  } catch (error) {
    if (errorCode(error) === "ENOENT") return undefined;
    throw unreadable(path, error);
  }
}

function unreadable(path: string, cause: unknown): RetrolunError {
  const why = errorMessage(cause).split(",")[0];
  return new RetrolunError("IMAGE_UNREADABLE", `cannot open ${quoted(path)}: ${why}`, { cause });
}
