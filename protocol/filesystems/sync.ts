import type { FileHandle } from "node:fs/promises";
import { settle } from "../tasks.js";

const MAX_SYNCING = 16;

export function syncAndClose(handle: FileHandle): Promise<void> {
  return handle.sync().finally(() => handle.close());
}

/** Syncs and closes files in the background, so that many small ones share the disk's flushes. */
export class SyncQueue {
  private readonly syncing: Promise<void>[] = [];

  async add(handle: FileHandle): Promise<void> {
    const done = syncAndClose(handle);
    done.catch(() => undefined); // Reported when its turn comes.
    this.syncing.push(done);
    if (this.syncing.length > MAX_SYNCING) await this.syncing.shift();
  }

  finish(): Promise<void> {
    return settle(this.syncing.splice(0));
  }
}
