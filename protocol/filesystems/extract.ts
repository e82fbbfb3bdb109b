import { randomBytes } from "node:crypto";
import * as fs from "node:fs/promises";
import { dirname, resolve } from "node:path";
import { syncDirectory } from "../directories.js";
import { errorCode, RetrolunError } from "../errors.js";
import { writeFully } from "../file-device.js";
import { readContent, readLink, resolvePath } from "./browse.js";
import {
  DirectoryGuard,
  damagedFilesystem,
  type FileNode,
  type FileStatus,
  type FileTree,
} from "./file-tree.js";
import { displayName, isSafeName } from "./names.js";
import { SyncQueue } from "./sync.js";

/** Setuid and setgid bits from an image would hand out the rights of whoever extracts it. */
const KEPT_MODE_BITS = 0o1777;
const NO_HARD_LINKS = ["EPERM", "ENOTSUP", "EMLINK", "ENOSYS"];
const MAX_SKIPPED_LISTED = 1000;

export interface ExtractOptions {
  /** If the path itself is a symlink, take what it points to. Symlinks below it are never followed. */
  readonly follow?: boolean;
  /** Replace an existing file or symlink. A directory is never replaced or merged into. */
  readonly overwrite?: boolean;
  /** Skip and report damaged and encrypted entries of a directory, instead of failing. */
  readonly keepGoing?: boolean;
  readonly signal?: AbortSignal;
  readonly onProgress?: (progress: { files: number; copiedBytes: number }) => void;
}

export interface ExtractResult {
  /** Safe to print. */
  destination: string;
  /** Files and symlinks. */
  files: number;
  directories: number;
  copiedBytes: number;
  skippedCount: number;
  /** The first 1,000, safe to print. */
  skipped: { path: string; cause: string }[];
}

function join(...parts: Buffer[]): Buffer {
  return Buffer.from(parts.map((part) => part.toString("latin1")).join("/"), "latin1");
}

/** Builds the copy in a private directory. Every name is created exclusively, so none is ever followed. */
class Extraction {
  readonly result: Omit<ExtractResult, "destination"> = {
    files: 0,
    directories: 0,
    copiedBytes: 0,
    skippedCount: 0,
    skipped: [],
  };
  /** Children before their parents. */
  readonly directories: { path: Buffer; status: FileStatus }[] = [];
  readonly syncs = new SyncQueue();
  private readonly guard = new DirectoryGuard();
  private readonly firstNames = new Map<number, Buffer>();

  constructor(
    private readonly tree: FileTree,
    private readonly options: ExtractOptions,
  ) {}

  async copy(node: FileNode, path: Buffer, shown: string, depth: number): Promise<void> {
    this.options.signal?.throwIfAborted();
    const { status } = node;
    if (status.type === "directory") return this.copyDirectory(node, path, shown, depth);
    if (status.type === "symlink") {
      await fs.symlink(await readLink(this.tree, node), path);
      await fs.lutimes(path, ...times(status));
    } else if (status.type !== "file") return this.skip(shown, `it is a ${status.type}`);
    else if (!(await this.linkToFirstName(status, path))) await this.copyFile(node, path);
    this.result.files++;
    this.report();
  }

  private async copyDirectory(node: FileNode, path: Buffer, shown: string, depth: number): Promise<void> {
    this.guard.enter(node, depth);
    await fs.mkdir(path, 0o700);
    await this.attempt(shown, depth > 0, async () => {
      for await (const { name, id } of node.entries()) {
        const child = `${shown.replace(/\/+$/, "")}/${displayName(name)}`;
        await this.attempt(child, true, async () => {
          if (!isSafeName(name)) throw damagedFilesystem(`"${displayName(name)}" is not a possible name`);
          await this.copy(await this.tree.open(id), join(path, name), child, depth + 1);
        });
      }
    });
    await this.syncs.add(await fs.open(path, "r"));
    this.directories.push({ path, status: node.status });
    this.result.directories++;
  }

  private async attempt(shown: string, mayBeSkipped: boolean, work: () => Promise<void>): Promise<void> {
    try {
      await work();
    } catch (thrown) {
      const error =
        errorCode(thrown) === "EEXIST"
          ? new RetrolunError(
              "DUPLICATE_NAME",
              `"${shown}" occurs twice: its directory is damaged, or the destination ignores letter case`,
            )
          : thrown;
      const skippable = error instanceof RetrolunError && mayBeSkipped && this.options.keepGoing;
      if (!skippable || errorCode(error) !== undefined) throw error;
      this.skip(shown, error.message);
    }
  }

  private async linkToFirstName(status: FileStatus, path: Buffer): Promise<boolean> {
    const first = this.firstNames.get(status.inode);
    if (!first) return false;
    try {
      await fs.link(first, path);
      return true;
    } catch (error) {
      if (NO_HARD_LINKS.includes(errorCode(error) ?? "")) return false;
      throw error;
    }
  }

  private async copyFile(node: FileNode, path: Buffer): Promise<void> {
    const { status } = node;
    const file = await fs.open(path, "wx", 0o600);
    let writtenEnd = 0;
    try {
      for await (const { offsetBytes, data } of readContent(this.tree, node)) {
        this.options.signal?.throwIfAborted();
        await writeFully(file, offsetBytes, data);
        writtenEnd = offsetBytes + data.length;
        this.result.copiedBytes += data.length;
        this.report();
      }
      if (writtenEnd < status.sizeBytes) await file.truncate(status.sizeBytes);
      await file.chmod(status.mode & KEPT_MODE_BITS);
      await file.utimes(...times(status));
    } catch (error) {
      await file.close();
      await fs.unlink(path);
      throw error;
    }
    await this.syncs.add(file);
    if (status.links > 1) this.firstNames.set(status.inode, path);
  }

  private skip(path: string, cause: string): void {
    if (this.result.skippedCount++ < MAX_SKIPPED_LISTED) this.result.skipped.push({ path, cause });
  }

  private report(): void {
    this.options.onProgress?.({ files: this.result.files, copiedBytes: this.result.copiedBytes });
  }
}

/** As strings of seconds: Node takes a negative number to mean "now". */
function times({ accessedMs, modifiedMs }: FileStatus): [string, string] {
  return [String(accessedMs / 1000), String(modifiedMs / 1000)];
}

async function refuseExisting(path: Buffer, replaceable: boolean): Promise<void> {
  const existing = await fs.lstat(path).catch(() => undefined);
  if (!existing || (replaceable && (existing.isFile() || existing.isSymbolicLink()))) return;
  throw new RetrolunError(
    "DESTINATION_EXISTS",
    `"${displayName(path)}" already exists; remove it or choose another destination`,
  );
}

async function extract(
  tree: FileTree,
  path: string,
  destination: string,
  options: ExtractOptions,
): Promise<ExtractResult> {
  const { node, name } = await resolvePath(tree, path, options.follow ?? false);
  const shown = displayName(Buffer.from(path));
  const { type } = node.status;
  if (type !== "file" && type !== "directory" && type !== "symlink") {
    throw new RetrolunError("SPECIAL_FILE", `"${shown}" is a ${type}, which has no content to copy`);
  }
  const absolute = resolve(destination);
  const inside = (await fs.stat(absolute).catch(() => undefined))?.isDirectory() ?? false;
  // The root has no name of its own, so its entries go straight into an existing directory.
  const spread = inside && name.length === 0;
  if (name.length > 0 && !isSafeName(name)) throw damagedFilesystem(`"${shown}" is not a possible name`);
  const parent = Buffer.from(inside ? absolute : dirname(absolute));
  const target = inside && !spread ? join(parent, name) : Buffer.from(absolute);
  const replaceable = (options.overwrite ?? false) && type !== "directory";
  if (!spread) await refuseExisting(target, replaceable);

  const staging = join(parent, Buffer.from(`.retrolun-${randomBytes(6).toString("hex")}.partial`));
  const staged = join(staging, Buffer.from("copy"));
  const extraction = new Extraction(tree, options);
  await fs.mkdir(staging, 0o700);
  try {
    await extraction.copy(node, staged, shown, 0).finally(() => extraction.syncs.finish());
    options.signal?.throwIfAborted();
    const moves = spread
      ? (await fs.readdir(staged, "buffer")).map(
          (child) => [join(staged, child), join(target, child)] as const,
        )
      : [[staged, target] as const];
    for (const [, to] of moves) await refuseExisting(to, replaceable);
    for (const [from, to] of moves) await fs.rename(from, to);
  } finally {
    await fs.rm(staging, { recursive: true, force: true });
  }
  // Last, because a read-only directory can be neither filled, moved nor cleaned up.
  for (const { path, status } of extraction.directories.slice(0, spread ? -1 : undefined)) {
    const moved = Buffer.concat([target, path.subarray(staged.length)]);
    await fs.utimes(moved, ...times(status));
    await fs.chmod(moved, status.mode & KEPT_MODE_BITS);
  }
  await syncDirectory(parent);
  return { destination: displayName(target), ...extraction.result };
}

/**
 * Copies a file or a tree to `destination`, or into it if that is a directory. Nothing appears there
 * until all of it is written and synced. Holes, hard links, modes and times are kept; owners, setuid
 * and setgid bits, extended attributes and special files are not.
 */
export async function extractFiles(
  tree: FileTree,
  path: string,
  destination: string,
  options: ExtractOptions = {},
): Promise<ExtractResult> {
  try {
    return await extract(tree, path, destination, options);
  } catch (error) {
    if (!(error instanceof Error && "syscall" in error)) throw error;
    // A system error's own message ends in a path, which may hold any bytes from the image.
    const cause = error.message.split(",")[0];
    throw new RetrolunError(
      "CANNOT_WRITE",
      `cannot write to "${destination}" (${cause}); fix that or choose another destination`,
      { cause: error },
    );
  }
}
