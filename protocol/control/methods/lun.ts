import { z } from "zod";
import { grant, marks } from "./access.js";
import { bytes, count, duration, force, method, name, seq, size, time } from "./schema.js";

export const whenFull = z
  .enum(["shorten", "refuse"])
  .describe("When the store is nearly full: give up the oldest history, or refuse writes");

const flush = z
  .enum(["local", "remote"])
  .describe("Where a flush must have put the data: on disk, or in the bucket");

export const lunSettings = {
  keep: duration.optional().describe("The history window, in seconds or like 24h"),
  whenFull: whenFull.optional(),
  flush: flush.optional(),
};

export const mirror = z.object({
  id: z.string(),
  path: z.string(),
  state: z.enum(["syncing", "in sync", "split", "failed"]),
  doneBytes: bytes,
  totalBytes: bytes,
  setId: z.string().optional().describe("The set whose copy it holds"),
  problem: z.string().optional(),
});

const attached = z.object({
  path: z.string(),
  state: z.enum(["ok", "offline", "failed"]),
  problem: z.string().optional(),
  oldBlockBytes: bytes.describe("What its copy-before-write snapshots take"),
  mirrors: z.array(mirror),
});

export const newLunSettings = {
  ...lunSettings,
  container: name.optional().describe("The container to put it in"),
};

export const lun = {
  name,
  size: bytes,
  keep: z.string().describe("The history window, like 24h"),
  whenFull,
  flush,
  container: name.optional(),
  createdTime: time,
  deleted: z.boolean().describe("Deleted, but kept by snapshots or pinned bookmarks"),
  origin: z.string().optional().describe("The point that it was cloned from"),
  attached: attached.optional().describe("For a file or device that is served in place, and has no history"),
  ...marks,
  hosts: z.array(grant),
  snapshots: count,
  connections: count,
  oldest: z.object({ seq, time }).optional().describe("The oldest point in the window"),
  shortened: z.boolean().describe("The window reaches back less far than keep asks"),
};

export const lunMethods = {
  "lun.create": method(
    "change",
    "Creates a thin LUN, unmasked to local.",
    { name, size, ...newLunSettings },
    lun,
  ),
  "lun.list": method("read", "Every LUN, by name.", {}, { luns: z.array(z.object(lun)) }),
  "lun.show": method("read", "One LUN.", { name }, lun),
  "lun.resize": method(
    "change",
    "Grows or shrinks a LUN. Past points keep their size.",
    { name, size, force },
    lun,
  ),
  "lun.set": method("change", "Changes a LUN's settings.", { name, ...lunSettings }, lun),
  "lun.delete": method(
    "change",
    "Deletes a LUN and its history. Its snapshots, pinned bookmarks and clones stay, as does an attached file.",
    { name, force },
    { name, kept: z.boolean().describe("Snapshots or pinned bookmarks keep it") },
  ),
};
