import { z } from "zod";
import { marks } from "./access.js";
import { bytes, distinct, method, name, point, seq, snapshotName, time } from "./schema.js";
import { destination, holdMs, provider } from "./set.js";

const snapshot = z.object({
  snapshot: snapshotName,
  lun: name.describe("Its LUN or volume"),
  name,
  setId: z.string(),
  provider: z.string(),
  size: bytes,
  seq,
  time: time.describe("The moment that it holds"),
  hidden: marks.hidden,
  uniqueBytes: bytes.optional().describe("Shared with no LUN and no other snapshot"),
  freeableBytes: bytes.optional().describe("What deleting it would free now"),
});

export const snapshotMethods = {
  "snapshot.create": method(
    "append",
    "Takes snapshots of LUNs and volumes as one atomic set, with their writers frozen.",
    {
      snapshots: distinct(snapshotName).min(1),
      from: distinct(point)
        .default([])
        .describe("Past points to keep instead of the present, one for each LUN"),
      provider,
      ...destination,
    },
    { setId: z.string(), snapshots: z.array(snapshot), holdMs },
  ),
  "snapshot.list": method(
    "read",
    "Snapshots, oldest first.",
    { name: name.optional().describe("Only this LUN's or volume's") },
    { snapshots: z.array(snapshot), measuredTime: time.optional().describe("When space was last measured") },
  ),
  "snapshot.delete": method(
    "change",
    "Deletes a snapshot.",
    { snapshot: snapshotName },
    { snapshot: snapshotName },
  ),
};
