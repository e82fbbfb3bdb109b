import type { Completion } from "../../../protocol/block-device.js";
import type { Catalog } from "../catalog/catalog.js";
import { keys } from "../catalog/keys.js";
import type { Checkpointer } from "../checkpointer.js";
import { BLOCK_BYTES, type Segment, segmentBytes } from "../log/segment.js";
import type { Segments } from "../log/segments.js";
import type { Spares } from "../log/spares.js";
import type { SpaceBudget } from "../space-budget.js";
import { type PackJob, writePack } from "./pack.js";
import { packedBytes } from "./plan.js";
import type { FileUse } from "./survey.js";

/** Replaced files wait for a checkpoint; this many segments' worth are enough to ask for one. */
const MAX_WAITING_SEGMENTS = 16;

/** What the sweeper must know of a bucket. */
export interface Uploads {
  /** Whether the local file must stay for now. */
  needs(segment: Segment): boolean;
  /** Whether the local directory has room. After waiting for the result, ask again. */
  admit(byteCount: number): Completion;
  /** Reads the bucket's copy of a file, if it has one. */
  readStored(segment: Segment, target: Buffer, position: number): Promise<void> | undefined;
}

export interface SweeperOptions {
  readonly segments: Segments;
  readonly catalog: Catalog;
  readonly checkpointer: Checkpointer;
  readonly localBudget: SpaceBudget;
  readonly spares: Spares;
  readonly uploads: Uploads | undefined;
}

/** Takes files out of the journal, in the order that a crash requires. */
export class Sweeper {
  /** Out of the journal, but the catalog on disk may still name them. */
  private waiting: { segment: Segment; closed: Promise<void> }[] = [];

  constructor(private readonly options: SweeperOptions) {}

  drop({ file }: FileUse): void {
    const { segments, catalog, localBudget: budget } = this.options;
    const closed = segments.remove(file);
    catalog.put(keys.segment(file.segment.start), null);
    if (!file.isLocal) return;
    this.waiting.push({ segment: file.segment, closed });
    budget.transientBytes += segmentBytes(file.segment);
  }

  /** Does nothing if there is no room for the pack. */
  async repack(group: readonly FileUse[], job: PackJob): Promise<void> {
    const { segments, catalog, localBudget: budget, spares, uploads } = this.options;
    const sizeBytes = packedBytes(group);
    if (!budget.hasRoomFor(sizeBytes) || budget.transientBytes > MAX_WAITING_SEGMENTS * budget.segmentBytes) {
      await this.removeWaiting();
    }
    if (budget.usedBytes + sizeBytes > budget.roomBytes) await spares.discard();
    for (let wait = uploads?.admit(sizeBytes); wait; wait = uploads?.admit(sizeBytes)) await wait;
    if (!budget.hasRoomToFree(sizeBytes)) return;
    budget.transientBytes += sizeBytes;
    try {
      const pack = await writePack(group, job);
      // Any checkpoint may name the pack from here on, so its name must be durable first.
      await segments.disk.syncDirectory(segments.directory);
      for (const use of group) this.drop(use);
      segments.add(pack);
      catalog.put(keys.segment(pack.start), pack);
    } finally {
      budget.transientBytes -= sizeBytes;
    }
  }

  /** Until a checkpoint has forgotten them, the old files are where recovery would look for their blocks. */
  async removeWaiting(): Promise<void> {
    const { segments, checkpointer, localBudget: budget, spares, uploads } = this.options;
    if (this.waiting.every(({ segment }) => uploads?.needs(segment))) return;
    await checkpointer.run();
    for (const next of [...this.waiting]) {
      const { segment, closed } = next;
      if (uploads?.needs(segment)) continue;
      this.waiting.splice(this.waiting.indexOf(next), 1);
      const file = { path: segments.pathOf(segment), sizeBytes: segmentBytes(segment) };
      const share = (segment.blockCount * BLOCK_BYTES) / budget.segmentBytes;
      await closed;
      budget.transientBytes -= file.sizeBytes;
      const isReusable = segment.tableChecksum === undefined && share > 0.5 && share <= 1;
      if (isReusable && budget.usedBytes + file.sizeBytes <= budget.roomBytes) await spares.offer(file);
      else await segments.disk.remove(file.path);
    }
  }
}
