import type { BackupRepository, ObjectStorage } from "../../protocol/backup/index.js";
import { openStorage } from "../../protocol/storage/open-storage.js";

/** The caller closes the storage. */
export async function openRepository(
  location: string,
  create = false,
): Promise<[BackupRepository, ObjectStorage]> {
  const { BackupRepository } = await import("../../protocol/backup/index.js");
  const storage = await openStorage(location);
  try {
    return [await BackupRepository.open(storage, { create }), storage];
  } catch (error) {
    storage.close?.();
    throw error;
  }
}
