import { errorMessage } from "../../../protocol/errors.js";
import { ignore, SharedTask } from "../../../protocol/tasks.js";
import type { Catalog } from "../catalog/catalog.js";
import { HEAD_KEY } from "../catalog/keys.js";
import type { Checkpointer, Head } from "../checkpointer.js";
import type { StoreDirectory } from "../directory.js";
import { Unreachable } from "../errors.js";
import type { Log } from "../log/log.js";
import type { State } from "../luns/state.js";
import { segmentsIn } from "../recovery.js";
import type { RemoteStatus } from "../types.js";
import { type Bucket, type Manifest, objectKeys } from "./bucket.js";
import { downloadLatestCatalog } from "./claim.js";
import type { Fetcher } from "./fetcher.js";
import type { Link } from "./link.js";

export interface FollowerOptions {
  readonly bucket: Bucket;
  readonly fetcher: Fetcher;
  readonly directory: StoreDirectory;
  readonly intervalMs: number;
  readonly log: Log;
  readonly state: State;
  readonly catalog: Catalog;
  readonly checkpointer: Checkpointer;
}

/**
 * Keeps a read-only store at the bucket's latest checkpoint. Addresses never change, so what is open stays
 * readable through newer files for as long as the writer keeps its blocks, and fails with EIO after that.
 */
export class Follower implements Link {
  onFollowed: (() => Promise<void>) | undefined;
  private readonly following = new SharedTask(() => this.follow());
  private followedAtMs = performance.now();
  private failure: unknown;

  constructor(
    private readonly options: FollowerOptions,
    private manifest: Manifest,
  ) {}

  status(): RemoteStatus {
    const { bucket, fetcher, catalog } = this.options;
    return {
      location: bucket.storage.location,
      role: "reader",
      publishedSeq: this.manifest.seq,
      lagBytes: 0,
      lagMs: 0,
      localBytes: fetcher.cache.sizeBytes + catalog.files.totalBytes,
      localLimitBytes: fetcher.cache.capacityBytes + catalog.files.totalBytes,
      ...(this.failure !== undefined && { error: errorMessage(this.failure) }),
    };
  }

  tick(): void {
    if (this.following.running || performance.now() - this.followedAtMs < this.options.intervalMs) return;
    this.following.run().catch(ignore);
  }

  sync(): Promise<void> {
    return this.following.run();
  }

  /** The writer may have repacked the file. */
  async mend(addresses: number[], failure: unknown): Promise<boolean> {
    if (failure instanceof Unreachable) return false;
    await this.following.run().catch(ignore);
    const { log, fetcher } = this.options;
    for (const file of new Set(addresses.map((address) => log.segments.holding(address)))) {
      fetcher.cache.forget(objectKeys.segment(file.segment));
    }
    return true;
  }

  needs(): boolean {
    return false;
  }

  admit(): undefined {}

  readStored(): undefined {}

  settled(): Promise<void> {
    return this.following.settled();
  }

  private async follow(): Promise<void> {
    const { bucket, directory, catalog } = this.options;
    try {
      const manifest = await downloadLatestCatalog(bucket, directory, this.manifest.number);
      if (manifest.number !== this.manifest.number) {
        await catalog.follow((rows) => this.apply(rows, manifest));
        await this.onFollowed?.();
      }
      this.failure = undefined;
    } catch (error) {
      this.failure = error;
      throw error;
    } finally {
      this.followedAtMs = performance.now();
    }
  }

  private apply(rows: Map<string, unknown>, manifest: Manifest): void {
    const { log, state, checkpointer } = this.options;
    const published = segmentsIn(rows).filter(({ start }) => start < manifest.endAddress);
    const added = new Map(published.map((segment) => [objectKeys.segment(segment), segment]));
    for (const file of log.segments.between(0, Infinity)) {
      if (!added.delete(objectKeys.segment(file.segment))) void log.segments.remove(file);
    }
    for (const segment of added.values()) log.segments.add(segment, false);
    state.load(rows);
    checkpointer.head = rows.get(HEAD_KEY) as Head;
    log.seq = log.commits.syncedSeq = log.commits.writtenSeq = manifest.seq;
    log.reachTime(checkpointer.head.time);
    this.manifest = manifest;
  }
}
