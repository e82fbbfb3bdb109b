import type { BlockDevice } from "../block-device.js";
import { RetrolunError } from "../errors.js";

export const FILE_TYPES = [
  "file",
  "directory",
  "symlink",
  "character-device",
  "block-device",
  "fifo",
  "socket",
] as const;
export type FileType = (typeof FILE_TYPES)[number];

export const MAX_LINK_BYTES = 4095;
const MAX_DEPTH = 1000;

export interface FileStatus {
  /** The same for every name of one file. */
  readonly inode: number;
  readonly type: FileType;
  /** The twelve permission bits. */
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  readonly links: number;
  readonly sizeBytes: number;
  /** Milliseconds since 1970, with a fraction. */
  readonly modifiedMs: number;
  readonly accessedMs: number;
}

export interface DirectoryEntry {
  /** Any bytes: an image may hold names that no filesystem allows. */
  readonly name: Buffer;
  /** For `FileTree.open`. */
  readonly id: number;
}

/** Part of a file's content: a range of the tree's device, or the bytes themselves. */
export type FilePiece =
  | { readonly offsetBytes: number; readonly lengthBytes: number; readonly deviceOffsetBytes: number }
  | { readonly offsetBytes: number; readonly data: Buffer };

export interface FileNode {
  readonly status: FileStatus;
  /** Of a directory, in stored order, without "." and "..". */
  entries(): AsyncIterable<DirectoryEntry>;
  /** Of a directory: a superset of the entries with this name, found with as few reads as possible. */
  candidates(name: Buffer): AsyncIterable<DirectoryEntry>;
  /** Of a file or a symlink, ascending and inside its size. What no piece covers is a hole. */
  pieces(): AsyncIterable<FilePiece>;
}

/** Files on a device, read from a filesystem or from a backup's table of contents. */
export interface FileTree {
  readonly device: BlockDevice;
  readonly rootId: number;
  /** What the user should hear of, such as a journal that was replayed or could not be. */
  readonly notes: readonly string[];
  open(id: number): Promise<FileNode>;
}

export function damagedFilesystem(cause: string): RetrolunError {
  return new RetrolunError(
    "FILESYSTEM_DAMAGED",
    `the filesystem is damaged: ${cause}; try another point, or run e2fsck on a clone`,
  );
}

export function encryptedFile({ type, inode }: FileStatus): RetrolunError {
  return new RetrolunError(
    "FILE_ENCRYPTED",
    `the ${type} with inode ${inode} is encrypted (fscrypt); mount the filesystem and unlock it there`,
  );
}

/** Keeps a walk finite: a directory has one parent, so meeting one twice means a loop or a forged link. */
export class DirectoryGuard {
  private readonly seen = new Set<number>();

  enter({ status }: FileNode, depth: number): void {
    if (this.seen.has(status.inode)) throw damagedFilesystem(`directory ${status.inode} is linked twice`);
    if (depth > MAX_DEPTH) {
      throw new RetrolunError(
        "TREE_TOO_DEEP",
        `directories are nested more than ${MAX_DEPTH} deep; name a deeper path, or mount the filesystem`,
      );
    }
    this.seen.add(status.inode);
  }
}
