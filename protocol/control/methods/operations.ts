import { z } from "zod";
import { bytes, count, method, name, snapshotName, time } from "./schema.js";

export const MAX_LISTED_NAMES = 1000;

const eventType = z
  .enum(["change", "connection", "refusal", "notice"])
  .describe("A call that changes something, a connection's start or end, a client's trouble, or the rest");

/** The parameters of the notification `event`. */
export const event = z.object({
  time,
  type: eventType,
  level: z.enum(["info", "warn", "error"]).describe("A change that failed is not info"),
  message: z.string().describe("For people"),
  method: z.string().optional().describe("Of a change"),
  details: z.record(z.string(), z.unknown()).describe("A change's params and caller, or a connection's id"),
});

export type DaemonEvent = z.output<typeof event>;

const timing = z.object({ samples: count, totalMs: z.number() });

const traffic = z.object({
  name: z.string().describe("The export, with all its points"),
  connections: count,
  reads: count,
  writes: count.describe("With zeroing and trimming"),
  flushes: count,
  bytesRead: bytes,
  bytesWritten: bytes,
  errors: count,
  latency: z.object({ read: timing, write: timing, flush: timing }).describe("Of one request in 16"),
});

export const operationMethods = {
  "events.subscribe": method(
    "read",
    "Sends the notification `event` for all that happens, until this connection ends.",
    { types: z.array(eventType).min(1).optional().describe("Only these") },
    {},
  ),
  "traffic.list": method(
    "read",
    "What NBD clients have done to each export since the daemon started.",
    {},
    {
      uptimeMs: z.number().describe("A steady clock, to turn two results into rates"),
      exports: z.array(traffic),
    },
  ),
  "name.list": method(
    "read",
    `Names for completion, up to ${MAX_LISTED_NAMES} of each kind.`,
    { prefix: z.string().default("").describe("Only those that start with it") },
    { exports: z.array(name), snapshots: z.array(snapshotName), hosts: z.array(name) },
  ),
};
