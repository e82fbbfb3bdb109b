import { join } from "node:path";
import type { Disk } from "./disk.js";

/** Makes a directory of plain files durable, content and names. */
export async function syncFolder(disk: Disk, path: string): Promise<void> {
  for (const name of await disk.list(path)) {
    const file = await disk.open(join(path, name), "write");
    await file.sync().finally(() => file.close());
  }
  await disk.syncDirectory(path);
}
