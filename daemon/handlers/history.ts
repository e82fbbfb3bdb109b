import type { historyMethods } from "../../protocol/control/methods/history.js";
import { parsePoint } from "../../protocol/control/points.js";
import { invalid } from "../../protocol/control/text.js";
import { isoTime, parseTime } from "../../protocol/control/time.js";
import type { Point } from "../../providers/journal/index.js";
import type { Handlers } from "../control/context.js";
import { journalLun, withPoints } from "../history/points.js";
import { revert } from "../history/revert.js";
import { bookmarksInRange } from "../history/timeline.js";
import { describeBookmark } from "./bookmark.js";
import { createLun } from "./lun.js";

/** A snapshot outlives the window, so it keeps its name. */
function steadyName(text: string, { lun, seq, time }: Point): string {
  return parsePoint(text, time).selector.kind === "snapshot" ? text : `${lun}@seq:${seq}`;
}

export const historyHandlers: Handlers<typeof historyMethods> = {
  clone: ({ point, name, withSnapshots, ...given }, services) =>
    withPoints(services, [point], ([opened]) => {
      const source = opened!;
      const lun = {
        name,
        sizeBytes: source.sizeBytes,
        container: services.tenants.containerOf(source.lun),
        ...given,
      };
      return createLun(services, lun, (settings) => ({
        kind: "clone",
        name,
        source,
        withSnapshots,
        ...settings,
      }));
    }),

  async revert({ points: texts, force }, services) {
    const { points, safety } = await revert(services, texts, force);
    return {
      reverted: points.map(({ lun, sizeBytes, seq, time }) => ({
        name: lun,
        size: sizeBytes,
        seq,
        time: isoTime(time),
      })),
      undo: safety,
    };
  },

  diff: ({ from, to, next, limit }, services) =>
    withPoints(services, [from, to], async ([earlier, later]) => ({
      from: steadyName(from, earlier!),
      to: steadyName(to, later!),
      size: later!.sizeBytes,
      ...(await services.store.diff(earlier!, later!, { offset: next, limit })),
    })),

  async timeline({ name, buckets, ...given }, services) {
    const { store } = services;
    journalLun(services, name);
    const oldest = await store.oldest(name);
    const now = store.now();
    const from = given.from === undefined ? oldest.time : parseTime(given.from, now);
    const to = given.to === undefined ? now : parseTime(given.to, now);
    if (from > to)
      throw invalid(
        `the range would run backwards, from ${isoTime(from)} to ${isoTime(to)}; change --from or --to`,
      );
    const { counts, newest } = await bookmarksInRange(store, name, { from, to, buckets });
    return {
      from: isoTime(from),
      to: isoTime(to),
      writtenBytes: await store.activity(name, from, to, buckets),
      bookmarkCounts: counts,
      snapshots: store
        .snapshots(name)
        .filter(({ time }) => time >= from && time <= to)
        .map((each) => ({ snapshot: `${name}@${each.name}`, seq: each.seq, time: isoTime(each.time) })),
      bookmarks: newest.map(describeBookmark),
    };
  },
};
