import { crc32 } from "node:zlib";
import { blob, nu64, struct, u32 } from "@solana/buffer-layout";
import { RetrolunError } from "../../protocol/errors.js";

export const FORMAT_VERSION = 1;
export const FILE_HEADER_BYTES = 64;

export type FileKind = "RLUN-LOG" | "RLUN-PAK" | "RLUN-CAT";

/** The start of every log, pack and catalog file. */
export interface FileHeader {
  storeId: string;
  /** A segment's first address, or a catalog file's checkpoint number. */
  number: number;
  firstSeq: number;
  dataPosition: number;
  salt: number;
}

interface RawHeader extends Omit<FileHeader, "storeId"> {
  kind: Uint8Array;
  version: number;
  storeId: Uint8Array;
}

const layout = struct<RawHeader>([
  blob(8, "kind"),
  u32("version"),
  blob(16, "storeId"),
  nu64("number"),
  nu64("firstSeq"),
  u32("dataPosition"),
  u32("salt"),
]);
const CHECKSUM_POSITION = FILE_HEADER_BYTES - 4;

export function encodeFileHeader(kind: FileKind, header: FileHeader): Buffer {
  const bytes = Buffer.alloc(FILE_HEADER_BYTES);
  const storeId = Buffer.from(header.storeId.replaceAll("-", ""), "hex");
  layout.encode({ ...header, kind: Buffer.from(kind), version: FORMAT_VERSION, storeId }, bytes);
  bytes.writeUInt32LE(crc32(bytes.subarray(0, CHECKSUM_POSITION)), CHECKSUM_POSITION);
  return bytes;
}

/** `undefined` unless the bytes are an intact header of that kind. */
export function decodeFileHeader(kind: FileKind, bytes: Buffer, path: string): FileHeader | undefined {
  if (bytes.length < FILE_HEADER_BYTES) return undefined;
  if (bytes.readUInt32LE(CHECKSUM_POSITION) !== crc32(bytes.subarray(0, CHECKSUM_POSITION))) return undefined;
  const { kind: foundKind, version, storeId, ...fields } = layout.decode(bytes);
  if (Buffer.from(foundKind).toString("latin1") !== kind) return undefined;
  refuseNewer(version, path);
  const hex = Buffer.from(storeId).toString("hex");
  return { ...fields, storeId: hex.replace(/^(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-") };
}

export function refuseNewer(version: number, path: string): void {
  if (version <= FORMAT_VERSION) return;
  throw new RetrolunError(
    "STORE_TOO_NEW",
    `${path} has format version ${version}, and this retrolun reads up to ${FORMAT_VERSION}; upgrade retrolun`,
  );
}
