import { z } from "zod";
import { duration, force, method, name, snapshotName } from "./schema.js";
import { setId } from "./set.js";

const MAX_WAIT_MS = 600_000;

const importer = z.string().min(1).max(128).describe("The importing daemon's store id");

export const locatedSet = z.object({
  snapshots: z.array(snapshotName).describe("Those that the set still has"),
  luns: z.array(
    z.object({
      identifier: z.string(),
      addresses: z.array(z.string().startsWith("nbds://").max(1024)).max(16),
      problem: z.string().optional().describe("Why it will not arrive"),
    }),
  ),
});

export const transportMethods = {
  "set.document": method(
    "read",
    "A finished set's backup components document.",
    { setId },
    { document: z.string() },
  ),
  import: method(
    "task",
    "Surfaces the volumes of another daemon's transportable set, read-only and without copying.",
    {
      path: z.string().optional().describe("The absolute path of the set's document"),
      document: z.string().optional().describe("The document itself, instead of a path"),
      from: z
        .string()
        .max(1024)
        .optional()
        .describe("HOST:PORT of the origin's control listener, if not the document's"),
      timeout: duration
        .refine((waitMs) => waitMs <= MAX_WAIT_MS, "it must be at most 10m")
        .default(30_000)
        .describe("How long to look for the LUNs, in seconds or like 2m"),
    },
    {
      setId,
      host: z.string().describe("The origin"),
      imported: z.array(z.object({ original: z.string(), name })),
      missing: z.array(z.object({ original: z.string(), problem: z.string() })),
    },
  ),
  "set.release": method(
    "task",
    "Ends an import, on either side, so that the set can be imported again.",
    { setId, force },
    {
      setId,
      removed: z.array(name).describe("The imported volumes that are gone"),
      problem: z.string().optional().describe("Why the origin could not be told"),
    },
  ),
  "transport.locate": method(
    "task",
    "For an importing daemon: locates a set's LUNs and unmasks them to its host.",
    {
      setId,
      importer,
      via: z
        .string()
        .regex(/^[\w.:-]{1,253}$/)
        .optional()
        .describe("The name or address by which it reaches this daemon"),
    },
    locatedSet.shape,
  ),
  "transport.release": method(
    "change",
    "For an importing daemon: gives a set back.",
    { setId, importer },
    { setId },
  ),
};
