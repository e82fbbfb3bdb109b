import { BLOCK_BYTES } from "./log/segment.js";
import type { Spares } from "./log/spares.js";
import type { Settings } from "./options.js";
import type { RecoveredParts } from "./parts.js";
import { SpaceBudget } from "./space-budget.js";

/** An upload holds its whole segment in memory. */
const MAX_UPLOADED_SEGMENT_BYTES = 16 * 1024 * 1024;
const BUCKET_SPACE = { totalBytes: 2 ** 52, freeBytes: 2 ** 52 };

/** One for the whole store and one for its directory. Without a bucket they are the same. */
export function makeBudgets(
  settings: Settings,
  parts: RecoveredParts,
  spares: Spares,
  queuedBytes: () => number,
): [whole: SpaceBudget, local: SpaceBudget] {
  const { disk, directory, maxBytes, tuning, remote: options } = settings;
  const { catalog, segments, ballast, remote } = parts;
  const journalBytes = (): number => segments.totalBytes + queuedBytes();
  const local = new SpaceBudget({
    ballast,
    maxBytes: remote ? (options?.localBytes ?? Infinity) : maxBytes,
    space: () => disk.space(directory),
    segmentBytes: (suited) =>
      tuning.segmentBlocks
        ? tuning.segmentBlocks * BLOCK_BYTES
        : Math.min(suited, remote ? MAX_UPLOADED_SEGMENT_BYTES : Infinity),
    // Half again for the index, which holds once what the catalog's files hold twice.
    storedBytes: () =>
      journalBytes() -
      segments.evictedBytes +
      spares.totalBytes +
      1.5 * catalog.files.totalBytes +
      (remote?.cache.capacityBytes ?? 0),
    spareBytes: () => spares.totalBytes,
  });
  if (!remote) return [local, local];
  const whole = new SpaceBudget({
    maxBytes,
    space: async () => BUCKET_SPACE,
    segmentBytes: (suited) => Math.min(suited, local.segmentBytes),
    storedBytes: () => journalBytes() + catalog.files.totalBytes,
    spareBytes: () => 0,
  });
  return [whole, local];
}
