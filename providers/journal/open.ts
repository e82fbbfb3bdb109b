import { errorMessage, isOutOfSpace } from "../../protocol/errors.js";
import { Catalog, readResident } from "./catalog/catalog.js";
import { LevelIndex } from "./catalog/level-index.js";
import { StoreDirectory } from "./directory.js";
import { Engine } from "./engine.js";
import { storeDamaged } from "./file-header.js";
import { Segments } from "./log/segments.js";
import type { Settings } from "./options.js";
import { faultsOf, inspectLog, replayLog, settleLog } from "./recovery.js";
import { Ballast } from "./space-budget.js";

/** Locks the store, creating it if need be, and recovers it. */
export async function openEngine(settings: Settings): Promise<Engine> {
  const directory = new StoreDirectory(settings.disk, settings.directory);
  await directory.checkFormat();
  await settings.disk.makeDirectory(settings.directory);
  const ballast = new Ballast(settings.disk, settings.directory);
  try {
    return await lockAndRecover(settings, directory, ballast);
  } catch (error) {
    if (!isOutOfSpace(error) || !(await ballast.release())) throw error;
    settings.onEvent({ level: "warn", message: `the store's filesystem is full (${errorMessage(error)})` });
    return lockAndRecover(settings, directory, ballast);
  }
}

async function lockAndRecover(
  settings: Settings,
  directory: StoreDirectory,
  ballast: Ballast,
): Promise<Engine> {
  const { disk, databases, onEvent } = settings;
  const lock = await databases.lock();
  const segments = new Segments(disk, directory.logPath);
  let catalog: Catalog | undefined;
  try {
    const files = await directory.openCatalog();
    catalog = new Catalog(files, new LevelIndex(databases, files), (message) =>
      onEvent({ level: "warn", message }),
    );
    const rows = await readResident(files);
    const found = await inspectLog(segments, rows);
    const [fault] = faultsOf(found);
    if (fault) throw storeDamaged(fault);
    await files.removeLeftovers();
    await catalog.updateIndex();
    const head = await settleLog(segments, catalog, found);
    for (const segment of found.segments) segments.add(segment);
    const engine = new Engine(settings, { lock, catalog, segments, ballast, head });
    engine.state.load(rows);
    engine.state.nextLunId = head.nextLunId;
    await engine.budget.refresh();
    await replayLog(engine.log, engine.state, catalog, head);
    if (head.tail.seq > head.seq) {
      onEvent({
        level: "info",
        message: `recovered ${head.tail.seq - head.seq} records after an unclean stop`,
      });
    }
    engine.start();
    return engine;
  } catch (error) {
    await segments.close();
    await catalog?.close();
    await lock.close();
    throw error;
  }
}
