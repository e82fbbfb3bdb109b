import { join } from "node:path";
import { errorMessage, isOutOfSpace, RetrolunError } from "../../protocol/errors.js";
import { ignore } from "../../protocol/tasks.js";
import { Catalog, readResident } from "./catalog/catalog.js";
import { LevelIndex } from "./catalog/level-index.js";
import { StoreDirectory } from "./directory.js";
import { Engine } from "./engine.js";
import { storeDamaged } from "./errors.js";
import { Segments } from "./log/segments.js";
import type { Settings } from "./options.js";
import type { RemoteParts } from "./parts.js";
import { faultsOf, inspectLog, replayLog, settleLog } from "./recovery.js";
import { type Attachment, adoptionChanges, attach } from "./remote/attach.js";
import { Bucket } from "./remote/bucket.js";
import { BINDING_KEY, type Binding, holdsNoStore } from "./remote/claim.js";
import { FrameCache } from "./remote/frame-cache.js";
import { Ballast } from "./space-budget.js";

/** Of the local limit, for what is read back from the bucket. A reader has little else to store. */
const FRAME_CACHE_SHARE = { writer: 0.25, reader: 0.75 };
/** Its index is in memory. */
const MAX_FRAME_CACHE_BYTES = 16 * 2 ** 30;

/** Locks the store, creating it if need be, and recovers it. */
export async function openEngine(settings: Settings): Promise<Engine> {
  const directory = new StoreDirectory(settings.disk, settings.directory, settings.remote?.role === "reader");
  const ballast = new Ballast(settings.disk, settings.directory);
  try {
    await directory.checkFormat();
    await directory.makeFolders();
    return await new Opening(settings, directory, ballast).run().catch(async (error) => {
      if (!isOutOfSpace(error) || !(await ballast.release())) throw error;
      settings.onEvent({ level: "warn", message: `the store's filesystem is full (${errorMessage(error)})` });
      return new Opening(settings, directory, ballast).run();
    });
  } catch (error) {
    settings.remote?.storage.close?.();
    throw error;
  }
}

/** One attempt to open a store. If it fails, it closes what it had opened. */
class Opening {
  private readonly opened: { close(): Promise<void> }[] = [];
  private readonly bucket: Bucket | undefined;
  private attachment: Attachment = {};

  constructor(
    private readonly settings: Settings,
    private readonly directory: StoreDirectory,
    private readonly ballast: Ballast,
  ) {
    this.bucket = settings.remote && new Bucket(settings.remote.storage, settings.remote);
  }

  async run(): Promise<Engine> {
    try {
      const lock = this.keep(await this.settings.databases.lock());
      const engine = await this.recover(lock, ...(await this.openCatalog()));
      this.opened.splice(0, Infinity, engine);
      // A new store claims its bucket at once, so that of two rivals the loser never takes a write.
      if (this.attachment.isEmpty && engine.log.seq === 0)
        await engine.link!.sync(AbortSignal.timeout(30_000));
      engine.start();
      return engine;
    } catch (error) {
      for (const part of this.opened.toReversed()) await part.close().catch(ignore);
      throw error;
    }
  }

  private async openCatalog(): Promise<[Catalog, Map<string, unknown>]> {
    const { directory, bucket } = this;
    const { databases, onEvent, onFault, remote, readOnly } = this.settings;
    const warn = (message: string): void => onEvent({ level: "warn", message });
    // A check must change nothing, so it takes the directory as it finds it.
    if (bucket && !onFault) this.attachment = await attach(bucket, directory, remote?.role, warn);
    const files = await directory.loadCatalog(onFault);
    if (!readOnly) await directory.establish(files);
    else if (files.chain.length === 0)
      throw new RetrolunError("STORE_NOT_FOUND", `${directory.path} holds no store`);
    const catalog = this.keep(new Catalog(files, new LevelIndex(databases, files), readOnly, warn));
    const rows = await readResident(files);
    const { adopted } = this.attachment;
    if (!adopted) return [catalog, rows];
    const changes = adoptionChanges(rows, adopted, bucket!.storage.location, readOnly);
    if (!readOnly) await catalog.file(changes);
    for (const [key, row] of changes) {
      if (row === null) rows.delete(key);
      else rows.set(key, row);
    }
    return [catalog, rows];
  }

  private async recover(
    lock: { close(): Promise<void> },
    catalog: Catalog,
    rows: Map<string, unknown>,
  ): Promise<Engine> {
    const { settings, directory, ballast } = this;
    const segments = this.keep(new Segments(settings.disk, directory.logPath));
    const binding = rows.get(BINDING_KEY) as Binding | undefined;
    const inspected = await inspectLog(segments, rows);
    const absent = new Set(inspected.missing);
    if (binding && absent.size > 0) this.needBucket(binding);
    const found = binding ? { ...inspected, missing: [] } : inspected;
    for (const fault of faultsOf(found)) this.fault(fault);
    if (!settings.readOnly) await catalog.files.removeLeftovers();
    await catalog.updateIndex();
    const head = settings.readOnly
      ? { ...found.head, tail: { ...found.head.tail, start: found.tail.nextStart, seq: found.tail.lastSeq } }
      : await settleLog(segments, catalog, found);
    for (const segment of found.segments)
      if (binding || !absent.has(segment)) segments.add(segment, !absent.has(segment));
    const remote = await this.remoteParts(binding);
    const engine = new Engine(settings, { lock, directory, catalog, segments, ballast, head, remote });
    engine.state.load(rows);
    engine.state.nextLunId = head.nextLunId;
    await engine.refreshSpace(!settings.readOnly);
    const { doneSeq, fault } = await replayLog(engine.log, engine.state, catalog, head);
    engine.recoveredSeq = doneSeq;
    if (fault) {
      this.fault(fault);
      // The records beyond the fault stay in the log, and no span may grow over them.
      for (const lun of engine.state.byId.values()) lun.closeSpan();
    } else if (doneSeq > head.seq) {
      settings.onEvent({
        level: "info",
        message: `recovered ${doneSeq - head.seq} records after an unclean stop`,
      });
    }
    return engine;
  }

  private needBucket({ location }: Binding): void {
    if (this.attachment.isEmpty) throw holdsNoStore(this.bucket!.storage.location);
    if (this.bucket) return;
    throw new RetrolunError(
      "REMOTE_NEEDED",
      `part of this store is only in its bucket; start with --remote ${location}`,
    );
  }

  private async remoteParts(binding: Binding | undefined): Promise<RemoteParts | undefined> {
    const { disk, remote, readOnly } = this.settings;
    if (!this.bucket) return undefined;
    const file = this.keep(await disk.open(join(this.directory.path, "cache"), "create"));
    const localBytes = remote?.localBytes ?? (await disk.space(this.directory.path)).freeBytes / 2;
    const capacityBytes = Math.min(
      MAX_FRAME_CACHE_BYTES,
      localBytes * FRAME_CACHE_SHARE[readOnly ? "reader" : "writer"],
    );
    return {
      bucket: this.bucket,
      binding,
      cache: new FrameCache(file, Math.floor(capacityBytes)),
      adopted: this.attachment.adopted,
    };
  }

  private fault(message: string): void {
    if (!this.settings.onFault) throw storeDamaged(message);
    this.settings.onFault(message);
  }

  private keep<T extends { close(): Promise<void> }>(part: T): T {
    this.opened.push(part);
    return part;
  }
}
