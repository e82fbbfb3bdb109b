import { nu64be, struct, u32be } from "@solana/buffer-layout";
import type { ImageFile } from "../image-file.js";
import { checkDiskSize, roundUp } from "../limits.js";
import { corrupt, encrypted, quoted, unsupported } from "../refusals.js";

export const QCOW2_MAGIC = "QFI\xfb";
export const BACKING_FORMAT_EXTENSION = 0xe2792aca;
const FEATURE_NAMES_EXTENSION = 0x6803f857;
const DATA_FILE_EXTENSION = 0x44415441;

/** In the high half of an L1 or L2 entry. */
export const COPIED_FLAG = 0x8000_0000;
export const COMPRESSED_FLAG = 0x4000_0000;
/** In the low half of an L2 entry. */
export const ZERO_FLAG = 1;

const INCOMPATIBLE = { dirty: 1, corrupt: 2, dataFile: 4, compressionType: 8, extendedL2: 16 };
const KNOWN_INCOMPATIBLE_BITS = Object.keys(INCOMPATIBLE).length;
const AUTOCLEAR_RAW_DATA_FILE = 2;
const V2_HEADER_BYTES = 72;
const MAX_NAME_BYTES = 1023;

export interface HeaderFields {
  version: number;
  backingNamePosition: number;
  backingNameBytes: number;
  clusterBits: number;
  sizeBytes: number;
  encryption: number;
  l1Entries: number;
  l1Position: number;
  refcountTablePosition: number;
  refcountTableClusters: number;
  snapshotCount: number;
  snapshotsPosition: number;
  incompatibleHigh: number;
  incompatible: number;
  compatible: number;
  autoclearHigh: number;
  autoclear: number;
  refcountOrder: number;
  headerBytes: number;
}

/** Version 3, after the magic. Version 2 ends before `incompatibleHigh`. */
export const HEADER = struct<HeaderFields>([
  u32be("version"),
  nu64be("backingNamePosition"),
  u32be("backingNameBytes"),
  u32be("clusterBits"),
  nu64be("sizeBytes"),
  u32be("encryption"),
  u32be("l1Entries"),
  nu64be("l1Position"),
  nu64be("refcountTablePosition"),
  u32be("refcountTableClusters"),
  u32be("snapshotCount"),
  nu64be("snapshotsPosition"),
  u32be("incompatibleHigh"),
  u32be("incompatible"),
  nu64be("compatible"),
  u32be("autoclearHigh"),
  u32be("autoclear"),
  u32be("refcountOrder"),
  u32be("headerBytes"),
]);
export const V3_HEADER_BYTES = QCOW2_MAGIC.length + HEADER.span;

export interface Header extends HeaderFields {
  readonly clusterBytes: number;
  readonly extendedL2: boolean;
  readonly zstd: boolean;
  readonly backingName: string | undefined;
  readonly backingFormat: string | undefined;
  readonly dataFile: { readonly name: string; readonly raw: boolean } | undefined;
}

export async function readHeader(file: ImageFile): Promise<Header> {
  const { path } = file;
  const fields = await readFields(file);
  const { clusterBits, incompatible, headerBytes } = fields;
  const clusterBytes = 2 ** clusterBits;
  const extendedL2 = (incompatible & INCOMPATIBLE.extendedL2) !== 0;
  if (fields.encryption !== 0) throw encrypted(path);
  if (clusterBits < (extendedL2 ? 14 : 9) || clusterBits > 21) {
    throw corrupt(path, `its cluster size is 2^${clusterBits}`);
  }
  if (fields.version === 3 && (headerBytes < V3_HEADER_BYTES || headerBytes > clusterBytes)) {
    throw corrupt(path, `its header length is ${headerBytes}`);
  }
  checkDiskSize(path, fields.sizeBytes);

  const header = await file.bytes(0, headerBytes, "the header");
  const extensions = await readExtensions(
    file,
    headerBytes,
    Math.min(fields.backingNamePosition || Infinity, clusterBytes),
  );
  refuseUnknownFeatures(path, fields, extensions.get(FEATURE_NAMES_EXTENSION));
  if (incompatible & INCOMPATIBLE.corrupt) throw corrupt(path, "QEMU has marked it so");
  const compression = header[V3_HEADER_BYTES] ?? 0;
  if (compression > 1) throw unsupported(path, `compression type ${compression}`);
  if ((compression !== 0) !== ((incompatible & INCOMPATIBLE.compressionType) !== 0)) {
    throw corrupt(path, "its compression type and feature bits disagree");
  }
  const text = (type: number): string | undefined =>
    extensions.get(type)?.subarray(0, MAX_NAME_BYTES).toString();
  return {
    ...fields,
    clusterBytes,
    extendedL2,
    zstd: compression === 1,
    backingName: await readBackingName(file, fields),
    backingFormat: text(BACKING_FORMAT_EXTENSION),
    dataFile:
      incompatible & INCOMPATIBLE.dataFile
        ? { name: text(DATA_FILE_EXTENSION) ?? "", raw: (fields.autoclear & AUTOCLEAR_RAW_DATA_FILE) !== 0 }
        : undefined,
  };
}

async function readFields(file: ImageFile): Promise<HeaderFields> {
  const start = await file.bytes(0, 8, "the header");
  if (start.toString("latin1", 0, 4) !== QCOW2_MAGIC) throw corrupt(file.path, "it has no qcow2 header");
  const version = start.readUInt32BE(4);
  if (version !== 2 && version !== 3) throw unsupported(file.path, `qcow version ${version}`);
  const bytes = await file.bytes(0, version === 2 ? V2_HEADER_BYTES : V3_HEADER_BYTES, "the header");
  const fields = HEADER.decode(Buffer.concat([bytes], V3_HEADER_BYTES), QCOW2_MAGIC.length);
  return version === 2 ? { ...fields, headerBytes: V2_HEADER_BYTES } : fields;
}

async function readExtensions(file: ImageFile, start: number, end: number): Promise<Map<number, Buffer>> {
  const extensions = new Map<number, Buffer>();
  for (let position = start; position + 8 <= end; ) {
    const prefix = await file.bytes(position, 8, "a header extension");
    const type = prefix.readUInt32BE(0);
    const lengthBytes = prefix.readUInt32BE(4);
    if (type === 0) break;
    if (position + 8 + lengthBytes > end) throw corrupt(file.path, "a header extension is too long");
    extensions.set(type, await file.bytes(position + 8, lengthBytes, "a header extension"));
    position += 8 + roundUp(lengthBytes, 8);
  }
  return extensions;
}

function refuseUnknownFeatures(path: string, fields: HeaderFields, names: Buffer = Buffer.alloc(0)): void {
  for (let bit = KNOWN_INCOMPATIBLE_BITS; bit < 64; bit++) {
    if ((((bit < 32 ? fields.incompatible : fields.incompatibleHigh) >>> (bit % 32)) & 1) === 0) continue;
    let name = "";
    for (let at = 0; at < names.length; at += 48) {
      if (names[at] !== 0 || names[at + 1] !== bit) continue;
      name = ` (${quoted(names.toString("utf8", at + 2, at + 48).split("\0")[0]!)})`;
    }
    throw unsupported(path, `the unknown qcow2 feature ${bit}${name}`);
  }
}

async function readBackingName(file: ImageFile, fields: HeaderFields): Promise<string | undefined> {
  const { backingNamePosition, backingNameBytes } = fields;
  if (backingNamePosition === 0 || backingNameBytes === 0) return undefined;
  if (backingNameBytes > MAX_NAME_BYTES) throw corrupt(file.path, "its backing file's name is too long");
  return (await file.bytes(backingNamePosition, backingNameBytes, "the backing file's name")).toString();
}
