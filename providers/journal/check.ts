import { constants } from "node:fs";
import { copyFile, mkdtemp, readdir, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { errorCode, RetrolunError } from "../../protocol/errors.js";
import { ignore } from "../../protocol/tasks.js";
import { syncFolder } from "../disk/sync-folder.js";
import { readResident } from "./catalog/catalog.js";
import { levelDatabases } from "./catalog/databases.js";
import { StoreDirectory } from "./directory.js";
import { segmentName } from "./log/segment.js";
import { Segments } from "./log/segments.js";
import { openEngine } from "./open.js";
import { type Settings, type StoreOptions, settingsOf } from "./options.js";
import { inspectLog } from "./recovery.js";
import { Scrub } from "./scrub.js";
import type { CheckReport } from "./types.js";

/**
 * Examines a store that no daemon has open, and changes none of its data. With `salvage`, a store that cannot
 * open is cut back to what is intact, after copies of the files involved have been put aside.
 */
export async function checkStore(options: StoreOptions, { salvage = false } = {}): Promise<CheckReport> {
  const settings = settingsOf(options);
  await readdir(join(options.directory, "catalog")).catch((error) => {
    if (errorCode(error) !== "ENOENT") throw error;
    throw new RetrolunError("STORE_NOT_FOUND", `${options.directory} holds no store; check --data`);
  });
  const lock = await settings.databases.lock();
  try {
    // Each step would close the connection to the bucket, and the lock, when it ends.
    const remote = settings.remote && {
      ...settings.remote,
      storage: Object.create(settings.remote.storage, { close: {} }),
    };
    const databases = { ...settings.databases, lock: async () => ({ close: async (): Promise<void> => {} }) };
    const report = await examine({ ...settings, remote, databases });
    if (!salvage || report.faults.length === 0) return report;
    const evidencePath = await putAside(settings);
    await (await openEngine({ ...settings, remote, databases, onFault: ignore })).close();
    return { ...report, evidencePath };
  } finally {
    settings.remote?.storage.close?.();
    await lock.close();
  }
}

async function examine(settings: Settings): Promise<CheckReport> {
  const faults: string[] = [];
  const scratch = await mkdtemp(join(tmpdir(), "retrolun-check-"));
  try {
    const databases = { ...levelDatabases(scratch), lock: settings.databases.lock };
    const engine = await openEngine({
      ...settings,
      databases,
      readOnly: true,
      onFault: (fault) => faults.push(fault),
    });
    const scrubbed = await new Scrub(engine).run().finally(() => engine.close());
    return { ...scrubbed, faults, seq: engine.recoveredSeq };
  } finally {
    await rm(scratch, { recursive: true, force: true });
  }
}

/** Copies the catalog, and every journal file that it does not fully cover. Resolves to where. */
async function putAside({ disk, directory: path }: Settings): Promise<string> {
  const directory = new StoreDirectory(disk, path);
  const rows = await readResident(await directory.loadCatalog(ignore));
  const { head, segments, missing, strayNames } = await inspectLog(
    new Segments(disk, directory.logPath),
    rows,
  );
  const late = segments.filter(
    (each) => (each.lastSeq > head.seq || each.start >= head.tail.start) && !missing.includes(each),
  );
  const evidencePath = join(path, `evidence-${new Date().toISOString().replaceAll(":", "")}`);
  const folders = {
    catalog: await disk.list(directory.catalogPath),
    log: [...late.map(segmentName), ...strayNames],
  };
  for (const [folder, names] of Object.entries(folders)) {
    await disk.makeDirectory(join(evidencePath, folder));
    for (const name of names)
      await copyFile(join(path, folder, name), join(evidencePath, folder, name), constants.COPYFILE_FICLONE);
    await syncFolder(disk, join(evidencePath, folder));
  }
  return evidencePath;
}
