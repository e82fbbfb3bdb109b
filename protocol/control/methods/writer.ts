import { isAbsolute } from "node:path";
import { z } from "zod";
import { atOnce, distinct, duration, method, name } from "./schema.js";

const MAX_FREEZE_MS = 60_000;
const MAX_METADATA_LENGTH = 16_384;

const text = z
  .string()
  .max(8192)
  .regex(/^[^\0]*$/, "it cannot hold a NUL");
const command = text.regex(/\S/, "a command cannot be empty");
const path = text.refine(isAbsolute, "the path must be absolute");
const connection = text.refine(
  (value) => !/password\s*=|:\/\/[^/@]*:[^/@]*@/i.test(value),
  "it would be stored and logged, so leave the password out and put it in the daemon's ~/.pgpass",
);

const means = z.discriminatedUnion("kind", [
  z.object({ kind: z.literal("command"), freeze: command, thaw: command }),
  z.object({ kind: z.literal("fsfreeze"), path }),
  z.object({ kind: z.literal("sqlite"), path }),
  z.object({ kind: z.literal("postgres"), connection }),
  z.object({ kind: z.literal("guest-agent"), path, mountpoints: z.array(text) }),
]);
const kind = z.enum(["application", "command", "fsfreeze", "sqlite", "postgres", "guest-agent"]);

export type WriterMeans = z.infer<typeof means>;
export type WriterKind = z.infer<typeof kind>;

const registration = {
  name,
  for: z
    .union([name.transform((one) => [one]), distinct(name).min(1)], "expected a name, or a list of up to 64")
    .describe("The LUNs and volumes that hold its data"),
  timeout: duration
    .refine((limitMs) => limitMs > 0 && limitMs <= MAX_FREEZE_MS, "it must be above 0 and at most 60s")
    .default(MAX_FREEZE_MS)
    .describe("How long it may stay frozen, in seconds or like 5s; at most 60 s"),
};

const writer = {
  name,
  for: z.array(name),
  timeout: z.string(),
  kind,
  means: means.optional().describe("How it is frozen, unless it is an application"),
};

const documentText = z
  .string()
  .regex(/^(?:[\t\n\r]|[^\p{Cc}\p{Cs}\ufffe\uffff])*$/u, "it has a control character");
const metadata = z
  .record(documentText.min(1).max(256), documentText)
  .refine((pairs) => Object.keys(pairs).length <= 256, "at most 256 keys can be given")
  .refine(
    (pairs) => JSON.stringify(pairs).length <= MAX_METADATA_LENGTH,
    "it is longer than 16,384 characters",
  );

export const writerMethods = {
  "writer.add": method(
    "change",
    "Stores a writer: a freeze and a thaw command, or one of the ready-made kinds.",
    {
      ...registration,
      freeze: command.optional().describe("A shell command; failing vetoes the set"),
      thaw: command.optional().describe("A shell command that follows every freeze"),
      fsfreeze: path.optional().describe("A mount point"),
      sqlite: path.optional().describe("A database file"),
      postgres: connection.optional().describe("A connection string for psql"),
      guestAgent: path.optional().describe("The Unix socket of a qemu-guest-agent"),
      guestMounts: distinct(text).default([]).describe("The guest's mount points to freeze, instead of all"),
    },
    writer,
  ),
  "writer.list": method(
    "read",
    "Every writer, in the order of freezing.",
    {},
    { writers: z.array(z.object(writer)) },
  ),
  "writer.delete": method("change", "Forgets a stored writer.", { name }, { name }),
  "writer.register": method(
    "change",
    "Makes this connection a writer, which is sent writer.event notifications until it ends.",
    registration,
    writer,
  ),
  // A change that was sent before it may be waiting for the very set that waits for this reply.
  "writer.reply": atOnce(
    method(
      "append",
      "Answers a writer.event.",
      {
        eventId: z.string().max(64),
        veto: z.string().max(1024).optional().describe("Why the set must fail"),
        metadata: metadata.optional().describe("For the set's document"),
      },
      { awaited: z.boolean().describe("False if the set has given up on this event") },
    ),
  ),
};
