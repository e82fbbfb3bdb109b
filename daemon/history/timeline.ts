import { sliceOf } from "../../protocol/control/time.js";
import type { Bookmark, Store } from "../../providers/journal/index.js";

const BOOKMARKS_PER_PAGE = 2000;
const MAX_LISTED_BOOKMARKS = 1000;

export interface TimeRange {
  readonly from: number;
  readonly to: number;
  readonly buckets: number;
}

/** How many bookmarks each slice of the range holds, and the newest of them. */
export async function bookmarksInRange(
  store: Store,
  lun: string,
  range: TimeRange,
): Promise<{ counts: number[]; newest: Bookmark[] }> {
  const counts = new Array<number>(range.buckets).fill(0);
  const newest: Bookmark[] = [];
  for (let beforeSeq: number | undefined; ; ) {
    const page = await store.bookmarks(lun, {}, { limit: BOOKMARKS_PER_PAGE, beforeSeq });
    for (const bookmark of page) {
      if (bookmark.time < range.from) return { counts, newest };
      if (bookmark.time > range.to) continue;
      counts[sliceOf(bookmark.time, range.from, range.to, range.buckets)]!++;
      if (newest.length < MAX_LISTED_BOOKMARKS) newest.push(bookmark);
    }
    if (page.length < BOOKMARKS_PER_PAGE) return { counts, newest };
    beforeSeq = page.at(-1)!.seq;
  }
}
