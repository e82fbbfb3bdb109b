import type { Disk } from "../../disk/disk.js";

export interface SpareFile {
  readonly path: string;
  readonly sizeBytes: number;
}

const MAX_SPARES = 16;

/**
 * Emptied segment files, kept to become new ones. Overwriting a file is several times faster than growing
 * one, and syncing it needs no commit of the filesystem's own journal.
 */
export class Spares {
  private readonly files: SpareFile[] = [];
  totalBytes = 0;

  constructor(private readonly disk: Disk) {}

  /** Keeps the file, or removes it if there are enough. */
  async offer(file: SpareFile): Promise<void> {
    if (this.files.length >= MAX_SPARES) return this.disk.remove(file.path);
    this.files.push(file);
    this.totalBytes += file.sizeBytes;
  }

  take(): SpareFile | undefined {
    const file = this.files.pop();
    this.totalBytes -= file?.sizeBytes ?? 0;
    return file;
  }

  async discard(): Promise<void> {
    for (let file = this.take(); file; file = this.take()) await this.disk.remove(file.path);
  }
}
