import { z } from "zod";
import { bookmark } from "./bookmark.js";
import { lun, newLunSettings } from "./lun.js";
import { bytes, count, distinct, force, method, name, point, seq, snapshotName, time } from "./schema.js";

export const changedExtents = z.array(z.object({ offset: bytes, length: bytes, zero: z.boolean() }));

export const historyMethods = {
  clone: method(
    "change",
    "Makes a writable LUN from a point, copying nothing. It is unmasked to local.",
    {
      point,
      name,
      withSnapshots: z
        .boolean()
        .default(false)
        .describe("Also give it the source's snapshots up to the point"),
      ...newLunSettings,
    },
    lun,
  ),
  revert: method(
    "change",
    "Gives LUNs the content and size of past points, all or none, after a safety snapshot of each.",
    { points: distinct(point).min(1), force },
    {
      reverted: z.array(z.object({ name, size: bytes, seq, time })),
      undo: z.array(snapshotName).describe("The safety snapshots. A LUN that was deleted has none"),
    },
  ),
  diff: method(
    "read",
    "The ranges of one point that may differ from another, at a grain of 4 KiB.",
    {
      from: point,
      to: point,
      next: bytes.default(0).describe("The offset to start at: next of the page before"),
      limit: count.min(1).max(100_000).default(10_000).describe("Extents in one page"),
    },
    {
      from: point.describe("The same point, spelled so that it does not move between pages"),
      to: point.describe("Likewise"),
      size: bytes.describe("The size at to"),
      extents: changedExtents,
      next: bytes.optional().describe("Present if there is another page"),
    },
  ),
  timeline: method(
    "read",
    "Write activity in equal slices of time, with snapshots and bookmarks.",
    {
      name,
      from: z.string().optional().describe("A time as in a point. By default the start of the window"),
      to: z.string().optional().describe("By default now"),
      buckets: count.min(1).max(2000).default(60).describe("The number of slices"),
    },
    {
      from: time,
      to: time,
      writtenBytes: z.array(bytes).describe("In each slice"),
      bookmarkCounts: z.array(count).describe("In each slice"),
      snapshots: z.array(z.object({ snapshot: snapshotName, seq, time })),
      bookmarks: z.array(z.object(bookmark)).describe("The newest thousand"),
    },
  ),
};
