import type { Catalog } from "../catalog/catalog.js";
import { prefixes, seqOf } from "../catalog/keys.js";
import { sortable } from "../log/segment.js";
import type { Attributes, Bookmark, Moment } from "../types.js";
import type { Lun } from "./lun.js";

export interface BookmarkRow extends Moment {
  readonly attributes: Attributes;
}

const FIRST_BATCH_ROWS = 4;
const MAX_BATCH_ROWS = 256;

/** Adds or removes a bookmark's row, and an empty row under each of its attributes to find it by. */
export function fileBookmark(catalog: Catalog, lunId: number, row: BookmarkRow, exists: boolean): void {
  catalog.put(prefixes.bookmark(lunId) + sortable(row.seq), exists ? row : null);
  for (const [name, value] of Object.entries(row.attributes)) {
    catalog.put(prefixes.attribute(lunId, name, value) + sortable(row.seq), exists ? 1 : null);
  }
}

export async function bookmarkAt(
  catalog: Catalog,
  lunId: number,
  seq: number,
): Promise<BookmarkRow | undefined> {
  const prefix = prefixes.bookmark(lunId);
  const range = { gt: prefix + sortable(seq - 1), lt: prefix + sortable(seq + 1), limit: 1 };
  return (await catalog.range<BookmarkRow>(range))[0]?.[1];
}

export interface BookmarkQuery {
  readonly attributes: Attributes;
  readonly beforeSeq: number;
  /** Where the window begins. Finding its first record takes a replay, so that is asked only if need be. */
  readonly windowStart: number;
  oldestSeq(): Promise<number>;
  readonly limit: number;
}

/**
 * Newest first. The attributes' indexes take turns to supply the next candidates, so the rarest one carries
 * the search furthest, and the cost follows its count however common the others are.
 */
export async function findBookmarks(catalog: Catalog, lun: Lun, query: BookmarkQuery): Promise<Bookmark[]> {
  const { id, name } = lun.info;
  const wanted = Object.entries(query.attributes);
  const indexes = wanted.map(([key, value]) => prefixes.attribute(id, key, value));
  const found: Bookmark[] = [];
  let { beforeSeq } = query;
  let oldestSeq: number | undefined;
  for (let turn = 0; ; turn++) {
    const prefix = indexes[turn % indexes.length] ?? prefixes.bookmark(id);
    const limit = Math.min(MAX_BATCH_ROWS, FIRST_BATCH_ROWS * (turn + 1));
    const batch = await catalog.range<BookmarkRow>({
      gt: prefix,
      lt: prefix + sortable(beforeSeq),
      reverse: true,
      limit,
    });
    for (const [key, value] of batch) {
      beforeSeq = seqOf(key);
      const pinned = lun.pins.has(beforeSeq);
      if (!pinned && (lun.info.deleted || beforeSeq < (oldestSeq ?? lun.floor.seq))) continue;
      const row = wanted.length === 0 ? value : await bookmarkAt(catalog, id, beforeSeq);
      if (!row || !wanted.every(([attribute, text]) => row.attributes[attribute] === text)) continue;
      if (!pinned && row.time <= query.windowStart) {
        oldestSeq ??= await query.oldestSeq();
        if (row.seq < oldestSeq) continue;
      }
      if (found.push({ ...row, lun: name, pinned }) >= query.limit) return found;
    }
    if (batch.length < limit) return found;
  }
}
