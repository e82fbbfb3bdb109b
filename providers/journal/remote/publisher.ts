import { randomUUID } from "node:crypto";
import { settle } from "../../../protocol/tasks.js";
import type { Catalog, Changes } from "../catalog/catalog.js";
import type { CatalogFile } from "../catalog/catalog-file.js";
import { keys, tableOf } from "../catalog/keys.js";
import type { Checkpointer, Head } from "../checkpointer.js";
import { RECORDS_POSITION, type Segment, segmentBytes } from "../log/segment.js";
import type { Segments } from "../log/segments.js";
import { type Bucket, DATA_PREFIXES, type Manifest, objectKeys } from "./bucket.js";
import { BINDING_KEY, type Binding, isFence, isOurs, takenOver } from "./claim.js";

const PARALLEL_UPLOADS = 2;
const PARALLEL_DELETES = 8;

export interface PublisherOptions {
  readonly bucket: Bucket;
  readonly segments: Segments;
  readonly catalog: Catalog;
  readonly checkpointer: Checkpointer;
  readonly binding: Binding | undefined;
  onUploaded(): Promise<void>;
  warn(message: string): void;
}

/** A checkpoint, and the files that make it whole. */
interface Cut {
  readonly head: Head;
  readonly endAddress: number;
  readonly segments: Segment[];
  readonly chain: readonly CatalogFile[];
  readonly chainUploaded: Promise<void>;
}

/**
 * Puts checkpoints into the bucket: first the files, then the manifest that names them, and only then
 * deletes what no longer has a use. So at every instant the bucket holds a prefix of the write order.
 */
export class Publisher {
  /** The last manifest known to be in the bucket. */
  published: Manifest | undefined;
  /** The collector has changed the set of files since the last cut. */
  hasDrops = false;
  /** The keys of the data objects in the bucket. Unknown until the endpoint has answered. */
  private stored: Set<string> | undefined;
  /** The segments that the catalog on disk names. */
  private readonly filed = new Map<string, Segment>();
  private uploading = new Set<string>();
  private binding: Binding | undefined;
  /** The checkpoint that files this row is the cut. */
  private awaitedRow: Binding | undefined;
  private cut: Cut | undefined;
  /** Sent, with an outcome that is not known. */
  private unresolved: Manifest | undefined;
  private readonly oldManifests: number[] = [];

  constructor(private readonly options: PublisherOptions) {
    this.binding = options.binding;
    for (const { segment } of options.segments.between(0, Infinity))
      this.filed.set(keys.segment(segment.start), segment);
    options.checkpointer.onFiled = (rows, head, sealedEnd) => this.noteCheckpoint(rows, head, sealedEnd);
  }

  get isConnected(): boolean {
    return this.stored !== undefined;
  }

  has(segment: Segment): boolean {
    return this.stored?.has(objectKeys.segment(segment)) ?? false;
  }

  /** Whether its local file must stay for the publication under way. */
  needs(segment: Segment): boolean {
    return this.uploading.has(objectKeys.segment(segment));
  }

  /** Throws if another writer has published. */
  async checkClaim(): Promise<void> {
    const { bucket } = this.options;
    if (!this.stored) return this.connect();
    const next = await bucket.manifest((this.published?.number ?? 0) + 1);
    if (!isOurs(next, this.binding)) throw takenOver(bucket.storage.location);
  }

  /** One call at a time. */
  async publish(): Promise<void> {
    if (!this.stored) await this.connect();
    if (this.unresolved) await this.send(this.unresolved);
    const nonce = randomUUID();
    try {
      const cut = await this.takeCut(nonce);
      const { head, endAddress, segments, chain } = cut;
      await this.uploadFiles(cut);
      const { storeId } = chain[0]!;
      const content = { nonce, storeId, catalog: chain.map(objectKeys.catalog), endAddress, seq: head.seq };
      await this.send({ ...content, number: (this.published?.number ?? 0) + 1 });
      await this.deleteUnused(new Set([...content.catalog, ...segments.map(objectKeys.segment)]));
    } catch (error) {
      this.hasDrops = true;
      // Never sent, so it cannot turn up in the bucket.
      if (this.unresolved?.nonce !== nonce && this.published?.nonce !== nonce)
        this.bind((each) => each !== nonce);
      throw error;
    } finally {
      this.uploading = new Set();
    }
  }

  /** The listing comes before any publication, so nothing in it can be a later writer's. */
  private async connect(): Promise<void> {
    const { bucket, segments, warn } = this.options;
    await bucket.requireConditionalWrites();
    const stored = new Set((await Promise.all(DATA_PREFIXES.map((prefix) => bucket.keys(prefix)))).flat());
    const latest = await bucket.latest();
    if (!isOurs(latest, this.binding)) throw takenOver(bucket.storage.location);
    for (const { segment, isLocal } of segments.between(0, Infinity)) {
      if (!isLocal && !stored.has(objectKeys.segment(segment)))
        warn(`${objectKeys.segment(segment)} is missing from the bucket`);
    }
    for (const number of await bucket.manifestNumbers()) {
      if (number < (latest?.number ?? 0)) this.retire(await bucket.manifest(number));
    }
    this.published = latest;
    this.stored = stored;
  }

  private bind(keeps: (nonce: string) => boolean, ...added: string[]): Binding {
    const nonces = [...(this.binding?.nonces.filter(keeps) ?? []), ...added];
    this.binding = { location: this.options.bucket.storage.location, nonces };
    return this.binding;
  }

  private async takeCut(nonce: string): Promise<Cut> {
    this.awaitedRow = this.bind(() => true, nonce);
    this.options.catalog.put(BINDING_KEY, this.awaitedRow);
    await this.options.checkpointer.run(true).finally(() => {
      this.awaitedRow = undefined;
    });
    return this.cut!;
  }

  private noteCheckpoint(rows: Changes, head: Head, sealedEnd: number | undefined): void {
    for (const [key, row] of rows) {
      if (tableOf(key) !== "segment") continue;
      if (row === null) this.filed.delete(key);
      else this.filed.set(key, row as Segment);
      this.hasDrops ||= row === null || (row as Segment).tableChecksum !== undefined;
    }
    if (sealedEnd === undefined || !this.awaitedRow || rows.get(BINDING_KEY) !== this.awaitedRow) return;
    const segments = [...this.filed.values()].filter(({ start }) => start < sealedEnd);
    segments.sort((one, other) => one.start - other.start);
    const { files, fileUsers } = this.options.catalog;
    // Begun in this turn, before a merge can remove the files.
    const chainUploaded = fileUsers.track(this.uploadChain(files.chain));
    this.cut = { head, endAddress: sealedEnd, segments, chain: files.chain, chainUploaded };
    this.uploading = new Set(segments.filter((segment) => !this.has(segment)).map(objectKeys.segment));
    this.hasDrops = false;
  }

  private async uploadChain(chain: readonly CatalogFile[]): Promise<void> {
    for (const file of chain) await this.upload(objectKeys.catalog(file), file.path, file.sizeBytes);
  }

  private async uploadFiles({ segments, chainUploaded }: Cut): Promise<void> {
    const { segments: journal, onUploaded } = this.options;
    await chainUploaded;
    const queue = segments.filter(
      (segment) => !this.has(segment) && journal.at(segment.start)?.isLocal !== false,
    );
    const work = async (): Promise<void> => {
      for (let segment = queue.shift(); segment; segment = queue.shift()) {
        // A log file without blocks ends with its last record.
        const isShort = segment.blockCount === 0 && segment.tableChecksum === undefined;
        const sizeBytes = isShort ? RECORDS_POSITION + segment.recordBytes : segmentBytes(segment);
        await this.upload(objectKeys.segment(segment), journal.pathOf(segment), sizeBytes);
        await onUploaded();
      }
    };
    await settle(Array.from({ length: PARALLEL_UPLOADS }, work));
  }

  private async upload(key: string, path: string, sizeBytes: number): Promise<void> {
    if (this.stored!.has(key)) return;
    const file = await this.options.segments.disk.open(path, "read");
    await this.options.bucket.upload(key, file, sizeBytes).finally(() => file.close());
    this.stored!.add(key);
    this.uploading.delete(key);
  }

  private async send(manifest: Manifest): Promise<void> {
    const { bucket } = this.options;
    this.unresolved = manifest;
    const winner = await bucket.publish(manifest);
    if (!winner || !isOurs(winner, this.binding)) throw takenOver(bucket.storage.location);
    // A copy of this very store, run elsewhere, could have used the number and deleted it again.
    if ((await bucket.manifestNumbers()).at(-1)! > winner.number && winner.nonce === manifest.nonce) {
      throw takenOver(bucket.storage.location);
    }
    this.retire(this.published);
    this.published = winner;
    this.unresolved = undefined;
    // A request of an earlier run may have arrived late and taken the number.
    if (winner.nonce !== manifest.nonce) return this.send({ ...manifest, number: winner.number + 1 });
    this.bind((nonce) => nonce === manifest.nonce);
  }

  private retire(manifest: Manifest | undefined): void {
    if (manifest && !isFence(manifest)) this.oldManifests.push(manifest.number);
  }

  private async deleteUnused(needed: Set<string>): Promise<void> {
    const { storage } = this.options.bucket;
    for (; this.oldManifests.length > 0; this.oldManifests.shift())
      await storage.delete(objectKeys.manifest(this.oldManifests[0]!));
    for (const segment of this.filed.values()) needed.add(objectKeys.segment(segment));
    const unused = [...this.stored!].filter((key) => !needed.has(key));
    const remove = (key: string): Promise<void> =>
      storage.delete(key).then(() => void this.stored!.delete(key));
    while (unused.length > 0) await settle(unused.splice(0, PARALLEL_DELETES).map(remove));
  }
}
