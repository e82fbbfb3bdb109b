/**
 * The only way from a provider to its files, so that a test can put a simulated disk under it.
 * File content is durable after `DiskFile.sync`; a create, rename or remove after `syncDirectory`.
 * Failures are Node system errors (`code` is ENOENT, ENOSPC, EIO, ...).
 */
export interface Disk {
  /** "create" makes an empty file that only its owner can read, replacing any of that name. */
  open(path: string, mode: OpenMode): Promise<DiskFile>;
  list(directory: string): Promise<string[]>;
  /** Also makes the parents, and makes the new entries durable. */
  makeDirectory(path: string): Promise<void>;
  rename(from: string, to: string): Promise<void>;
  /** Does nothing if the file is missing. */
  remove(path: string): Promise<void>;
  syncDirectory(path: string): Promise<void>;
  space(path: string): Promise<DiskSpace>;
}

export type OpenMode = "read" | "write" | "create";

export interface DiskSpace {
  readonly totalBytes: number;
  readonly freeBytes: number;
}

/**
 * Reads return the bytes read, which are fewer than asked only at the end of the file. Writes are
 * whole or fail. The `Now` forms block the event loop: they are for data in the page cache.
 */
export interface DiskFile {
  read(target: Buffer, position: number): Promise<number>;
  readNow(target: Buffer, position: number): number;
  write(data: Buffer, position: number): Promise<void>;
  writeNow(data: Buffer, position: number): void;
  /** fdatasync. After a failure the unsynced data may be lost even if a later call succeeds. */
  sync(): Promise<void>;
  truncate(sizeBytes: number): Promise<void>;
  size(): Promise<number>;
  /** Call only when no operation is under way. */
  close(): Promise<void>;
}
