import { z } from "zod";
import { bytes, method, name, snapshotName, time } from "./schema.js";

const phase = z.enum([
  "open",
  "end prepare",
  "writers prepare",
  "freeze",
  "pre-commit",
  "hold",
  "commit",
  "post-commit",
  "thaw",
  "target LUNs",
  "done",
  "failed",
]);
export type SetPhase = z.infer<typeof phase>;

export const setId = z.guid("expected a set's id").toLowerCase().describe("A set's id");
export const provider = z
  .string()
  .max(64)
  .optional()
  .describe("A provider's name or GUID; by default the first that fits");
export const holdMs = z.number().optional().describe("How long writes were held, if they were");
export const destination = {
  transportable: z.boolean().default(false).describe("For import by another daemon"),
  to: name.optional().describe("The host that may import it"),
};

const set = {
  setId,
  phase,
  failure: z.string().optional().describe("Why it failed, with the culprit"),
  time: time.optional().describe("The moment that it holds"),
  snapshots: z.array(z.object({ snapshot: snapshotName, provider: z.string() })),
  copies: z.array(snapshotName).describe("The LUN copies that hold them"),
  doneBytes: bytes.optional().describe("Of the providers' background work"),
  totalBytes: bytes.optional(),
  to: destination.to,
  imported: z.boolean().describe("That host has imported it"),
  writers: z.array(z.object({ name: z.string(), metadata: z.record(z.string(), z.string()) })),
};

export const setMethods = {
  "set.start": method(
    "change",
    "Starts a set, which is aborted if this connection ends before its commit.",
    destination,
    set,
  ),
  "set.add": method(
    "append",
    "Adds a volume or a LUN to a set, and has its provider begin to prepare.",
    { setId, snapshot: snapshotName, provider },
    set,
  ),
  "set.prepare": method("task", "Waits until the providers are ready.", { setId }, set),
  "set.commit": method(
    "task",
    "Freezes the writers, makes the copies and thaws.",
    { setId },
    { ...set, holdMs },
  ),
  "set.abort": method("task", "Gives up a set that is not finished.", { setId }, set),
  "set.status": method("read", "One set.", { setId }, set),
  "set.list": method(
    "read",
    "Sets that are finished, under way or lately failed. Plain sets of journal LUNs are not among them.",
    {},
    { sets: z.array(z.object(set)) },
  ),
  "provider.list": method(
    "read",
    "The providers, in the order in which they are tried.",
    {},
    { providers: z.array(z.object({ name: z.string(), id: z.string(), class: z.string() })) },
  ),
};
