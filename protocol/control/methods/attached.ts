import { z } from "zod";
import { lun, mirror } from "./lun.js";
import { method, name } from "./schema.js";

const path = z
  .string()
  .min(1)
  .max(4096)
  .regex(/^[^\0]*$/, "it cannot hold a NUL")
  .describe("An absolute path");

export const attachedMethods = {
  "lun.attach": method(
    "change",
    "Serves an existing file or block device in place, unmasked to local.",
    { name, path },
    lun,
  ),
  "lun.reopen": method("change", "Tries an offline attached LUN again.", { name }, lun),
  "lun.trust": method(
    "change",
    "Accepts an attached file's snapshots again, after only its time changed.",
    { name },
    lun,
  ),
  "mirror.add": method(
    "change",
    "Starts a full second copy of an attached LUN, for a later snapshot to split off.",
    { lun: name, path: path.optional().describe("A new file; by default among the daemon's own") },
    mirror.shape,
  ),
  "mirror.remove": method(
    "change",
    "Removes a mirror and its file.",
    { lun: name, mirror: path.describe("Its id or path") },
    { lun: name },
  ),
};
