import type { BackupRepository, ObjectStorage } from "../../protocol/backup/index.js";
import { openStorage } from "../../protocol/storage/open-storage.js";

/** The caller closes the storage, or has `closeOn` do that, which works even while it is being opened. */
export async function openRepository(
  location: string,
  { create = false, closeOn }: { create?: boolean; closeOn?: AbortSignal } = {},
): Promise<[BackupRepository, ObjectStorage]> {
  const { BackupRepository } = await import("../../protocol/backup/index.js");
  const storage = await openStorage(location);
  closeOn?.addEventListener("abort", () => storage.close?.());
  try {
    closeOn?.throwIfAborted();
    return [await BackupRepository.open(storage, { create }), storage];
  } catch (error) {
    storage.close?.();
    throw error;
  }
}
