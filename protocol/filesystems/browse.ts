import type { Result } from "../control/methods/index.js";
import { RetrolunError } from "../errors.js";
import {
  damagedFilesystem,
  type FileNode,
  type FileStatus,
  type FileTree,
  MAX_LINK_BYTES,
} from "./file-tree.js";
import { displayName, unescapeName } from "./names.js";

const MAX_LINKS_FOLLOWED = 40;
const READ_BYTES = 1024 * 1024;

export interface ListedFile extends FileStatus {
  /** Safe to print, and accepted back in a path. */
  readonly name: string;
  /** Of a symlink, escaped like the name. */
  readonly target?: string;
}

/** The content in buffers of at most 1 MiB, without the holes. */
export async function* readContent(
  tree: FileTree,
  node: FileNode,
): AsyncGenerator<{ offsetBytes: number; data: Buffer }> {
  for await (const piece of node.pieces()) {
    if ("data" in piece) {
      yield piece;
      continue;
    }
    for (let done = 0; done < piece.lengthBytes; done += READ_BYTES) {
      const data = Buffer.allocUnsafe(Math.min(READ_BYTES, piece.lengthBytes - done));
      await tree.device.read(piece.deviceOffsetBytes + done, data);
      yield { offsetBytes: piece.offsetBytes + done, data };
    }
  }
}

export async function readLink(tree: FileTree, node: FileNode): Promise<Buffer> {
  const { sizeBytes, inode } = node.status;
  if (sizeBytes < 1 || sizeBytes > MAX_LINK_BYTES) {
    throw damagedFilesystem(`symlink ${inode} is ${sizeBytes} bytes long`);
  }
  const target = Buffer.alloc(sizeBytes);
  for await (const { offsetBytes, data } of readContent(tree, node)) data.copy(target, offsetBytes);
  if (target.includes(0)) throw damagedFilesystem(`symlink ${inode} holds a zero byte`);
  return target;
}

async function findChild(
  directory: FileNode,
  typed: Buffer,
): Promise<{ id: number; name: Buffer } | undefined> {
  const unescaped = unescapeName(typed);
  // The literal spelling goes first: systemd, for one, puts "\x2d" in file names.
  for (const name of unescaped.equals(typed) ? [typed] : [typed, unescaped]) {
    for await (const entry of directory.candidates(name)) if (entry.name.equals(name)) return entry;
  }
  return undefined;
}

/** A trailing slash becomes ".", which makes the name before it a directory to enter. */
function components(path: Buffer): string[] {
  return path.toString("latin1").replace(/\/$/, "/.").split("/").filter(Boolean);
}

/**
 * Resolves a path as if the tree were the root of the system, so no symlink leads out of it.
 * The root's name is empty.
 */
export async function resolvePath(
  tree: FileTree,
  path: string,
  followLast: boolean,
): Promise<{ node: FileNode; name: Buffer }> {
  const shown = `"${displayName(Buffer.from(path))}"`;
  const trail: { node: FileNode; name: Buffer }[] = [
    { node: await tree.open(tree.rootId), name: Buffer.alloc(0) },
  ];
  const pending = components(Buffer.from(path));
  for (let followed = 0; pending.length > 0; ) {
    const part = pending.shift()!;
    const parent = trail.at(-1)!;
    if (parent.node.status.type !== "directory") {
      const name = displayName(parent.name);
      throw new RetrolunError("NOT_A_DIRECTORY", `cannot find ${shown}: "${name}" is not a directory`);
    }
    if (part === ".." && trail.length > 1) trail.pop();
    if (part === "." || part === "..") continue;
    const typed = Buffer.from(part, "latin1");
    const entry = await findChild(parent.node, typed);
    if (!entry) {
      const directory = trail.map(({ name }) => displayName(name)).join("/") || "/";
      throw new RetrolunError(
        "FILE_NOT_FOUND",
        `cannot find ${shown}: "${directory}" has no "${displayName(typed)}"; list it to see what it holds`,
      );
    }
    const node = await tree.open(entry.id);
    if (node.status.type !== "symlink" || (pending.length === 0 && !followLast)) {
      trail.push({ node, name: entry.name });
      continue;
    }
    if (++followed > MAX_LINKS_FOLLOWED) {
      throw new RetrolunError(
        "SYMLINK_LOOP",
        `cannot find ${shown}: it leads through more than ${MAX_LINKS_FOLLOWED} symlinks; name the real path`,
      );
    }
    const target = await readLink(tree, node);
    if (target.indexOf("/") === 0) trail.length = 1;
    pending.unshift(...components(target));
  }
  return trail.at(-1)!;
}

async function describe(tree: FileTree, node: FileNode, name: Buffer): Promise<ListedFile> {
  const listed = { name: displayName(name), ...node.status };
  if (node.status.type !== "symlink") return listed;
  return { ...listed, target: displayName(await readLink(tree, node)) };
}

/** A directory's entries in stored order, or the one other file. A symlink is entered only with a trailing slash. */
export async function* listFiles(
  tree: FileTree,
  path: string,
  options: { readonly signal?: AbortSignal; readonly skip?: number } = {},
): AsyncGenerator<ListedFile> {
  const { node, name } = await resolvePath(tree, path, false);
  if (node.status.type !== "directory") {
    yield await describe(tree, node, name);
    return;
  }
  let index = 0;
  for await (const entry of node.entries()) {
    options.signal?.throwIfAborted();
    if (index++ < (options.skip ?? 0)) continue;
    yield await describe(tree, await tree.open(entry.id), entry.name);
  }
}

/** As the control socket and `--json` spell it. */
export function describeFile(file: ListedFile): Result<"files.list">["files"][number] {
  const { name, type, sizeBytes, mode, uid, gid, modifiedMs, target } = file;
  return {
    name,
    type,
    size: sizeBytes,
    mode,
    uid,
    gid,
    modifiedTime: new Date(modifiedMs).toISOString(),
    target,
  };
}
