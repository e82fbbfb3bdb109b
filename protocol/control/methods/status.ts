import { z } from "zod";
import { atOnce, bytes, count, duration, method, name, point, seq, time } from "./schema.js";

const space = z.object({
  liveBytes: bytes.describe("What the LUNs hold now"),
  snapshotBytes: bytes.describe("Held besides that by snapshots, pinned bookmarks and open points"),
  historyBytes: bytes.describe("Held besides those by history"),
  garbageBytes: bytes.describe("Needed by nothing, and not yet collected"),
  seq,
  time: time.describe("When it was measured"),
});

const remote = z.object({
  location: z.string(),
  role: z.enum(["writer", "reader", "fenced"]).describe("Fenced is a former writer"),
  publishedSeq: seq.describe("The bucket has every record up to this one"),
  lagBytes: bytes.describe("What the bucket lacks"),
  lagSeconds: z.number().describe("The age of the oldest change that the bucket lacks"),
  localBytes: bytes.describe("What the data directory holds"),
  localLimitBytes: bytes,
  error: z.string().optional().describe("Why the last request failed, if it did"),
});

export const statusMethods = {
  status: atOnce(
    method(
      "read",
      "The daemon's state. Always answers at once.",
      {},
      {
        version: z.string(),
        pid: count,
        data: z.string().describe("The data directory"),
        storeId: z.string(),
        startedTime: time,
        time: time.describe("The journal's clock"),
        state: z.enum(["ok", "full", "failed"]).describe("Writes are refused unless it is ok"),
        failure: z.string().optional(),
        seq: seq.describe("The last journal record; it covers every answered write"),
        durableSeq: seq.describe("The last record that is known to be on disk"),
        usedBytes: bytes,
        limitBytes: bytes.describe("What the store may grow to"),
        collecting: z.boolean(),
        space: space.optional().describe("The latest measurement"),
        remote: remote.optional().describe("The bucket, if there is one"),
        luns: count,
        connections: count,
        socket: z.string().describe("The NBD socket's path"),
        listen: z.array(z.object({ host: z.string(), port: count })).describe("The TCP listeners"),
        tls: z.enum(["off", "optional", "required"]),
      },
    ),
  ),
  "space.measure": method(
    "read",
    "Measures what holds space, for status and snapshot.list to report.",
    { waitMs: count.max(3_600_000).default(1000).describe("After this long it goes on in the background") },
    { done: z.boolean() },
  ),
  gc: method("task", "Frees what nothing needs, and waits until done.", {}, { freedBytes: bytes }),
  sync: method(
    "task",
    "Waits until the bucket has every change so far; on a reader, until it has the bucket's.",
    { timeout: duration.optional().describe("Fail after this long, in seconds or like 5m") },
    { seq: seq.describe("The bucket has every record up to this one") },
  ),
  scrub: method(
    "task",
    "Checks every stored byte against its checksum, and waits until done.",
    {},
    {
      ok: z.boolean(),
      checkedBytes: bytes,
      damage: z.array(z.object({ lun: name, point, offset: bytes, length: bytes })),
      problems: z.array(z.string()).describe("Damage that no one range explains"),
      truncated: z.boolean().describe("There was more than the lists hold"),
    },
  ),
  uri: method(
    "read",
    "The NBD URIs of an export.",
    { point },
    {
      uri: z.string().describe("On the Unix socket"),
      tcp: z
        .array(z.string())
        .describe("One for each listener; with TLS, by a name in the certificate if one fits"),
    },
  ),
};
