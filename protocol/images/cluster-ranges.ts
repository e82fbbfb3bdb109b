import type { CopyRange, CopyRanges } from "../copy.js";
import { roundUp, SECTOR_BYTES } from "./limits.js";
import { CLUSTER_BYTES } from "./writer.js";

/** Widens a layer's changes to whole clusters. A cluster that is zeroed only in part counts as data. */
export async function* clusterRanges(
  changes: CopyRanges,
  sizeBytes: number,
  parentBytes: number,
): AsyncGenerator<CopyRange> {
  const roundDown = (offset: number): number => offset - (offset % CLUSTER_BYTES);
  const finished: CopyRange[] = [];
  let open = { offsetBytes: 0, lengthBytes: 0, zero: false };

  function add(from: number, to: number, zero: boolean): void {
    const covered = open.offsetBytes + open.lengthBytes;
    const offsetBytes = Math.max(from, covered);
    if (to <= offsetBytes) return;
    if (offsetBytes === covered && zero === open.zero) open.lengthBytes = to - open.offsetBytes;
    else {
      finished.push(open);
      open = { offsetBytes, lengthBytes: to - offsetBytes, zero };
    }
  }

  let previousEnd = 0;
  for await (const { offsetBytes, lengthBytes, zero } of changes) {
    if (offsetBytes < previousEnd) throw new RangeError("a layer's changes must ascend");
    previousEnd = offsetBytes + lengthBytes;
    const end = Math.min(previousEnd, sizeBytes);
    if (end <= offsetBytes) continue;
    if (zero) {
      add(roundDown(offsetBytes), roundUp(offsetBytes, CLUSTER_BYTES), false);
      add(roundUp(offsetBytes, CLUSTER_BYTES), roundDown(end), true);
    }
    add(roundDown(offsetBytes), roundUp(end, CLUSTER_BYTES), false);
    yield* finished.splice(0);
  }
  // The image is padded to a whole sector, where a longer parent must not show through.
  if (sizeBytes < parentBytes && sizeBytes % SECTOR_BYTES !== 0) {
    add(roundDown(sizeBytes), roundUp(sizeBytes, CLUSTER_BYTES), false);
  }
  yield* [...finished, open];
}
