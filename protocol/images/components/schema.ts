import { z } from "zod";
import { RetrolunError } from "../../errors.js";

export const DOCUMENT_VERSION = 1;
export const MAX_DOCUMENT_BYTES = 4 * 1024 * 1024;
const MAX_VOLUMES = 64;
const MAX_EXTENTS = 1024;

/** Control characters other than tab and line breaks, and lone surrogates, cannot be written in XML. */
const NOT_XML = /[^\t\n\r\u0020-\ud7ff\ue000-\ufffd\u{10000}-\u{10ffff}]/u;

const text = (maxLength: number): z.ZodString =>
  z
    .string()
    .max(maxLength)
    .refine((value) => !NOT_XML.test(value), "has a character that XML cannot hold");
const name = text(256).min(1);
const guid = z.guid().toLowerCase();
const byteCount = z.int().nonnegative();
/** The user part of a URI is where a password would hide. */
const address = text(1024)
  .min(1)
  .refine((value) => !/^([^/]*\/\/)?[^/]*@/.test(value), "must not hold a user name or password");

const lunInformation = z.object({
  vendor: name,
  product: name,
  serial: name,
  /** What LUNs are matched by. */
  identifier: name,
  sizeBytes: byteCount,
});

/** `addresses` are NBD URIs: where to look for the LUN, not proof of what is found there. */
const reachableLun = lunInformation.extend({ addresses: z.array(address).max(16) });

const lunMapping = z.object({ source: reachableLun, target: reachableLun });

/** `mapping` is an index into the volume's mappings. */
const diskExtent = z.object({ mapping: byteCount, offsetBytes: byteCount, lengthBytes: z.int().positive() });

const volume = z.object({
  originHost: name,
  name,
  snapshot: name,
  providerId: guid,
  /** Present if the extents are striped, absent if they are concatenated. */
  stripeBytes: z.int().positive().optional(),
  mappings: z.array(lunMapping).min(1).max(MAX_EXTENTS),
  /** In the volume's order. */
  extents: z.array(diskExtent).min(1).max(MAX_EXTENTS),
});

const writer = z.object({
  name,
  metadata: z.array(z.object({ key: name, value: text(65_536) })).max(1024),
});

const origin = z.object({
  host: name,
  /** HOST:PORT of the daemon's TLS control listeners. */
  controlAddresses: z.array(address).max(16),
  /** SHA-256 of the certificate that they present. */
  certificateFingerprint: name.optional(),
});

const componentsDocument = z.object({
  setId: guid,
  /** ISO 8601. */
  createdAt: z.iso.datetime({ offset: true }),
  origin,
  /** The host that may import the set, as the origin names it. */
  transportTo: name.optional(),
  volumes: z.array(volume).min(1).max(MAX_VOLUMES),
  writers: z.array(writer).max(256),
});

export type LunInformation = z.infer<typeof lunInformation>;
export type LunMapping = z.infer<typeof lunMapping>;
export type VolumeDescription = z.infer<typeof volume>;
export type WriterDescription = z.infer<typeof writer>;
export type ComponentsDocument = z.infer<typeof componentsDocument>;

export function invalidDocument(cause: string): RetrolunError {
  return new RetrolunError("DOCUMENT_INVALID", `the backup components document ${cause}`);
}

export function checkSize(sizeBytes: number): void {
  if (sizeBytes <= MAX_DOCUMENT_BYTES) return;
  throw new RetrolunError(
    "DOCUMENT_TOO_LARGE",
    "the backup components document is over the limit of 4 MiB; check that it is the right file, or give writers less metadata",
  );
}

function checkVolume({ name, mappings, extents, stripeBytes }: VolumeDescription): void {
  const refuse = (cause: string): Error =>
    invalidDocument(`is wrong: volume ${JSON.stringify(name)} ${cause}`);
  if (new Set(mappings.map(({ target }) => target.identifier)).size < mappings.length) {
    throw refuse("maps one LUN twice");
  }
  if (mappings.some((_, index) => !extents.some((extent) => extent.mapping === index))) {
    throw refuse("has a LUN without extents");
  }
  const sorted = extents.toSorted((a, b) => a.mapping - b.mapping || a.offsetBytes - b.offsetBytes);
  for (const [index, { mapping, offsetBytes, lengthBytes }] of sorted.entries()) {
    const lun = mappings[mapping];
    if (!lun) throw refuse("has an extent on a LUN that it does not map");
    const sizeBytes = Math.min(lun.source.sizeBytes, lun.target.sizeBytes);
    const endBytes = offsetBytes + lengthBytes;
    if (endBytes > sizeBytes) {
      throw refuse(`has an extent outside its LUN: it ends at byte ${endBytes} of ${sizeBytes}`);
    }
    const next = sorted[index + 1];
    if (next?.mapping === mapping && next.offsetBytes < endBytes) throw refuse("has extents that overlap");
    if (stripeBytes && (lengthBytes % stripeBytes !== 0 || lengthBytes !== sorted[0]!.lengthBytes)) {
      throw refuse("is striped, so its extents must have one length, a multiple of the stripe");
    }
  }
  if (!Number.isSafeInteger(extents.reduce((sum, extent) => sum + extent.lengthBytes, 0))) {
    throw refuse("is too large");
  }
}

/** The same checks guard writing and reading, so that what was written can be read. */
export function checkedDocument(candidate: unknown): ComponentsDocument {
  const result = componentsDocument.safeParse(candidate);
  if (!result.success) {
    const { path, message } = result.error.issues[0]!;
    throw invalidDocument(`is wrong at ${path.join(".")}: ${message}`);
  }
  const { volumes } = result.data;
  for (const description of volumes) checkVolume(description);
  if (new Set(volumes.map((description) => description.name)).size < volumes.length) {
    throw invalidDocument("is wrong: it names one volume twice");
  }
  return result.data;
}
