import fs from "node:fs";
import { readdir, rename, rm, statfs } from "node:fs/promises";
import { promisify } from "node:util";
import { makeDirectory, syncDirectory } from "../../protocol/directories.js";
import type { Disk, DiskFile, DiskSpace, OpenMode } from "./disk.js";

// Plain descriptors, not FileHandles: those add promises and bookkeeping to every call.
const open = promisify(fs.open);
const close = promisify(fs.close);
const fstat = promisify(fs.fstat);
const fdatasync = promisify(fs.fdatasync);
const ftruncate = promisify(fs.ftruncate);

const OPEN_FLAGS: Record<OpenMode, string> = { read: "r", write: "r+", create: "w+" };

class SystemFile implements DiskFile {
  constructor(private fd: number) {}

  read(target: Buffer, position: number): Promise<number> {
    return new Promise((done, fail) => {
      const readFrom = (start: number): void =>
        fs.read(this.fd, target, start, target.length - start, position + start, (error, count) => {
          if (error) fail(error);
          else if (count === 0 || start + count === target.length) done(start + count);
          else readFrom(start + count);
        });
      readFrom(0);
    });
  }

  readNow(target: Buffer, position: number): number {
    let start = 0;
    while (start < target.length) {
      const count = fs.readSync(this.fd, target, start, target.length - start, position + start);
      if (count === 0) break;
      start += count;
    }
    return start;
  }

  write(data: Buffer, position: number): Promise<void> {
    return new Promise((done, fail) => {
      const writeFrom = (start: number): void =>
        fs.write(this.fd, data, start, data.length - start, position + start, (error, count) => {
          if (error) fail(error);
          else if (start + count === data.length) done();
          else writeFrom(start + count);
        });
      writeFrom(0);
    });
  }

  writeNow(data: Buffer, position: number): void {
    for (let start = 0; start < data.length; ) {
      start += fs.writeSync(this.fd, data, start, data.length - start, position + start);
    }
  }

  sync(): Promise<void> {
    return fdatasync(this.fd);
  }

  truncate(sizeBytes: number): Promise<void> {
    return ftruncate(this.fd, sizeBytes);
  }

  async size(): Promise<number> {
    return (await fstat(this.fd)).size;
  }

  async close(): Promise<void> {
    const fd = this.fd;
    // The system reuses descriptor numbers: a late call must fail, not reach another file.
    this.fd = -1;
    if (fd >= 0) await close(fd);
  }
}

export const systemDisk: Disk = {
  async open(path: string, mode: OpenMode): Promise<DiskFile> {
    return new SystemFile(await open(path, OPEN_FLAGS[mode], 0o600));
  },

  list: (directory: string): Promise<string[]> => readdir(directory),

  makeDirectory: (path: string): Promise<void> => makeDirectory(path, 0o700),

  rename,

  remove: (path: string): Promise<void> => rm(path, { force: true }),

  syncDirectory,

  async space(path: string): Promise<DiskSpace> {
    const { blocks, bavail, bsize } = await statfs(path);
    return { totalBytes: blocks * bsize, freeBytes: bavail * bsize };
  },
};
