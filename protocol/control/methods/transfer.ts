import { z } from "zod";
import { changedExtents } from "./history.js";
import { lunSettings } from "./lun.js";
import { bytes, count, distinct, force, method, name, point, seq, time } from "./schema.js";

const path = z.string().min(1).max(4096);
const absolutePath = path.startsWith("/", "expected an absolute path");
const held = name.describe("An export on the NBD socket that lasts as long as this control connection");

const source = z.object({
  export: held,
  name,
  id: z.string().describe("The same for every point of one LUN or volume, and for no other"),
  size: bytes,
  time,
  seq: seq.optional().describe("Present for a LUN of the journal"),
  snapshot: z.object({ name, id: z.string() }).optional().describe("The snapshot that holds this content"),
  outboard: z
    .object({ path: z.string(), statePrefix: z.string() })
    .optional()
    .describe("The attached file or device, and where its old blocks are"),
});

const servedBackup = {
  name,
  repository: z.string(),
  backup: z.string(),
  member: z.string(),
  size: bytes,
};

const descriptors = {
  name,
  directory: z.string(),
  problem: z.string().optional().describe("Why the files are out of date, if they are"),
};

export const transferMethods = {
  "source.open": method(
    "task",
    "Holds points still for copying. Live ones are held at one moment.",
    {
      points: distinct(point).min(1),
      series: z
        .string()
        .regex(/^[0-9a-f]{8}$/)
        .optional()
        .describe("For a backup: hold them by snapshots named backup-SERIES-..., which source.keep can keep"),
      outboard: z.boolean().default(false).describe("The caller will read these attached LUNs itself"),
    },
    { sources: z.array(source) },
  ),
  "source.diff": method(
    "read",
    "Like diff, for two held points of the journal.",
    { from: held, to: held, next: bytes.default(0) },
    {
      extents: changedExtents,
      next: bytes.optional(),
    },
  ),
  "source.keep": method(
    "task",
    "Keeps the snapshots of held points as the base of the next backup, in place of their series' earlier ones.",
    { exports: distinct(held) },
    {},
  ),
  "staging.create": method(
    "change",
    "Makes a LUN to fill, which takes its name at staging.finish and otherwise ends with this connection.",
    { name, size: bytes, ...lunSettings },
    { export: held },
  ),
  "staging.fill": method(
    "task",
    "Copies part of a file or block device into a staged LUN, if the daemon can open it.",
    {
      export: held,
      path: absolutePath,
      identity: z.string().max(128).describe("DEVICE:INODE:CTIME in decimal, with the time in nanoseconds"),
      position: bytes.describe("In the file"),
      offset: bytes.describe("In the LUN"),
      length: bytes,
      skipZeroes: z.boolean().default(false).describe("The LUN reads as zeroes there already"),
    },
    {
      filled: z
        .boolean()
        .describe(
          "If not, write the data over NBD: the file is out of reach, or four other fills are running",
        ),
    },
  ),
  "staging.snapshot": method(
    "change",
    "Ends one layer of a staged LUN with a snapshot, and gives it the size of the next.",
    { export: held, snapshot: name, size: bytes },
    {},
  ),
  "staging.finish": method(
    "change",
    "Gives a staged LUN and its snapshots their name, all at once.",
    { export: held },
    { name, size: bytes, snapshots: z.array(name) },
  ),
  "files.list": method(
    "read",
    "Lists a directory of the ext2/3/4 filesystem at a point, in stored order.",
    {
      point,
      path: path.default("/"),
      partition: z
        .union([count, z.string().max(128)])
        .optional()
        .describe("A number, a GPT name or a GUID"),
      next: count.default(0).describe("Entries to pass over: next of the page before"),
      limit: count.min(1).max(1000).default(500),
    },
    {
      files: z.array(
        z.object({
          name: z.string().describe("Unprintable bytes are written \\xNN, which a path takes back"),
          type: z
            .string()
            .describe("file, directory, symlink, character-device, block-device, fifo or socket"),
          size: bytes,
          mode: count,
          uid: count,
          gid: count,
          modifiedTime: time,
          target: z.string().optional().describe("Of a symlink"),
        }),
      ),
      notes: z.array(z.string()).describe("What the user should hear of, such as a journal replay"),
      next: count.optional().describe("Present if there is another page"),
    },
  ),
  "backup.serve": method(
    "task",
    "Serves a backup as a read-only export, also after restarts. It is unmasked to local.",
    {
      name,
      repository: path.regex(/^(\/|s3:\/\/)/i, "expected an absolute path or s3://bucket/prefix"),
      backup: z.string().max(64).optional().describe("An id. By default the newest"),
      member: z.string().max(255).optional().describe("Which LUN, if there are several"),
    },
    servedBackup,
  ),
  "backup.served": method(
    "read",
    "Lists the served backups.",
    {},
    { exports: z.array(z.object(servedBackup)) },
  ),
  "backup.unserve": method("change", "Stops serving a backup.", { name, force }, { name }),
  "descriptor.create": method(
    "change",
    "Keeps a directory of descriptors for a LUN's layers, or writes it anew.",
    {
      name,
      directory: absolutePath,
      server: path.optional().describe("An NBD URI of this daemon. By default its Unix socket"),
    },
    descriptors,
  ),
  "descriptor.list": method(
    "read",
    "Lists the directories of descriptors.",
    {},
    {
      descriptors: z.array(z.object(descriptors)),
    },
  ),
  "descriptor.delete": method("change", "Removes a LUN's descriptors.", { name }, { name }),
};
