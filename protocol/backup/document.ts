import { createHash } from "node:crypto";
import { z } from "zod";
import { RetrolunError } from "../errors.js";
import type { ObjectStorage } from "../storage/object-storage.js";
import { DamagedObjectError, FORMAT_VERSION, refuseNewerFormat } from "./errors.js";

const MAX_DOCUMENT_BYTES = 4 * 2 ** 20;
const CLOSING = Buffer.from("}\n");
const versioned = z.object({ version: z.int().min(1) });

function opening(content: Buffer): Buffer {
  return Buffer.from(`{"sha256":"${createHash("sha256").update(content).digest("hex")}","content":`);
}

const OPENING_BYTES = opening(Buffer.alloc(0)).length;

function seal(content: Buffer): Buffer {
  return Buffer.concat([opening(content), content, CLOSING]);
}

/** JSON that carries the format version and a checksum of its own bytes. */
export function encodeDocument(content: object): Buffer {
  const bytes = seal(Buffer.from(JSON.stringify({ version: FORMAT_VERSION, ...content })));
  if (bytes.length <= MAX_DOCUMENT_BYTES) return bytes;
  throw new RetrolunError("INVALID_BACKUP", "the description of the backup exceeds 4 MiB; use fewer members");
}

function parse<T>(key: string, schema: z.ZodType<T>, content: Buffer): T {
  try {
    return schema.parse(JSON.parse(content.toString()));
  } catch {
    throw new DamagedObjectError(key, "is malformed");
  }
}

/** `undefined` if the object is missing. */
export async function readDocument<T>(
  storage: ObjectStorage,
  key: string,
  schema: z.ZodType<T>,
): Promise<T | undefined> {
  const bytes = await storage.get(key, { offsetBytes: 0, lengthBytes: MAX_DOCUMENT_BYTES + 1 });
  if (!bytes) return undefined;
  const content = bytes.subarray(OPENING_BYTES, -CLOSING.length);
  if (!seal(content).equals(bytes)) throw new DamagedObjectError(key, "fails its checksum");
  refuseNewerFormat(key, parse(key, versioned, content).version);
  return parse(key, schema, content);
}
