import type { bookmarkMethods } from "../../protocol/control/methods/bookmark.js";
import type { Result } from "../../protocol/control/methods/index.js";
import { invalid } from "../../protocol/control/text.js";
import { isoTime } from "../../protocol/control/time.js";
import type { Attributes, Bookmark, Change, Store } from "../../providers/journal/index.js";
import type { Handlers } from "../control/context.js";
import { journalLun } from "../history/points.js";

export function describeBookmark({ lun, seq, time, attributes, pinned }: Bookmark): Result<"bookmark.add"> {
  return { target: lun, seq, time: isoTime(time), attributes, pinned };
}

async function commitBookmark(
  store: Store,
  bookmark: { lun: string; attributes: Attributes; pinned: boolean },
  ...others: Change[]
): Promise<Result<"bookmark.add">> {
  return describeBookmark({
    ...bookmark,
    ...(await store.commit([{ kind: "bookmark", ...bookmark }, ...others])),
  });
}

export const bookmarkHandlers: Handlers<typeof bookmarkMethods> = {
  "bookmark.add"({ target, attributes, pin }, services) {
    journalLun(services, target);
    return commitBookmark(services.store, { lun: target, attributes, pinned: pin });
  },

  async "bookmark.version"({ target, path, attributes, pin }, services) {
    if ("path" in attributes || "version" in attributes) {
      throw invalid('"path" and "version" are set for you; leave them out of the attributes');
    }
    journalLun(services, target);
    const { version, change } = await services.versions.next(services.namespace.get(target), path);
    const all = { path, version: String(version), ...attributes };
    return commitBookmark(services.store, { lun: target, attributes: all, pinned: pin }, change);
  },

  async "bookmark.list"({ target, attributes, next, limit }, services) {
    journalLun(services, target);
    const found = await services.store.bookmarks(target, attributes, { limit: limit + 1, beforeSeq: next });
    const page = found.slice(0, limit);
    return {
      bookmarks: page.map(describeBookmark),
      next: found.length > limit ? page.at(-1)!.seq : undefined,
    };
  },

  async "bookmark.delete"({ target, seq }, services) {
    journalLun(services, target);
    const lun = services.namespace.get(target);
    await services.store.commit([{ kind: "deleteBookmark", lun: target, seq }]);
    await services.annotations.tidy([lun]);
    return { target, seq };
  },
};
