import { z } from "zod";
import { invalid, quote } from "../text.js";
import { parseName, parseSize } from "../values.js";
import { grant, marks } from "./access.js";
import { bytes, count, force, method, name, parsedBy, size, time } from "./schema.js";

const MAX_EXTENTS = 128;

function parseExtent(text: string): { lun: string; offsetBytes: number; lengthBytes: number } {
  const [lun, offset, length, ...rest] = text.split(":");
  if (length === undefined || rest.length > 0)
    throw invalid(`${quote(text)} is not LUN:OFFSET:LENGTH; write it like disk:1M:10G`);
  return { lun: parseName(lun!), offsetBytes: parseSize(offset!), lengthBytes: parseSize(length) };
}

const volume = {
  name,
  size: bytes,
  extents: z.array(z.object({ lun: z.string(), offset: bytes, length: bytes })),
  stripe: bytes.optional().describe("Absent if the extents are concatenated"),
  createdTime: time,
  imported: z
    .object({ setId: z.string(), host: z.string(), snapshot: z.string() })
    .optional()
    .describe("Where it comes from, if its LUNs are another daemon's"),
  ...marks,
  hosts: z.array(grant),
  snapshots: count,
  connections: count,
};

export const volumeMethods = {
  "volume.create": method(
    "change",
    "Makes an export of extents of LUNs, unmasked to local.",
    {
      name,
      extents: z
        .array(z.string().transform(parsedBy(parseExtent)))
        .min(1)
        .max(MAX_EXTENTS, `at most ${MAX_EXTENTS} can be given`)
        .describe("Each like disk:1M:10G"),
      stripe: size
        .refine((stripeBytes) => stripeBytes > 0 && stripeBytes % 4096 === 0, "it must be a multiple of 4k")
        .optional()
        .describe("Take this much from each extent in turn"),
    },
    volume,
  ),
  "volume.scan": method(
    "change",
    "Makes a volume of each partition in a LUN's GPT or MBR that has none.",
    { lun: name },
    {
      scheme: z.enum(["gpt", "mbr"]),
      volumes: z.array(z.object({ ...volume, partition: count, created: z.boolean() })),
      warnings: z.array(z.string()),
    },
  ),
  "volume.list": method(
    "read",
    "Every volume, imported ones too.",
    {},
    { volumes: z.array(z.object(volume)) },
  ),
  "volume.show": method("read", "One volume.", { name }, volume),
  "volume.delete": method(
    "change",
    "Deletes a volume that has no snapshots. Its bytes stay on its LUNs.",
    { name, force },
    { name },
  ),
};
