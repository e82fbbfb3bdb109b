import { extname } from "node:path";
import { RetrolunError } from "../errors.js";
import type { ImportFormat } from "./format-names.js";
import type { ImageFile } from "./image-file.js";
import { QCOW2_MAGIC } from "./qcow2/header.js";
import { quoted } from "./refusals.js";
import { looksLikeDescriptor } from "./vmdk/descriptor.js";
import { COWD_MAGIC, VMDK_MAGIC } from "./vmdk/header.js";

const EXTENSIONS = new Map<string, ImportFormat>([
  [".raw", "raw"],
  [".qcow2", "qcow2"],
  [".qcow", "qcow2"],
  [".vmdk", "vmdk"],
]);

/** Files that would otherwise be imported as raw disks full of nonsense. */
const FOREIGN_FORMATS: readonly [what: string, position: number, magic: string][] = [
  ["a VHDX image", 0, "vhdxfile"],
  ["a VHD image", 0, "conectix"],
  ["a VDI image", 64, "\x7f\x10\xda\xbe"],
  ["a QED image", 0, "QED\0"],
  ["a Parallels image", 0, "WithouFreSpacExt"],
  ["encrypted with LUKS", 0, "LUKS\xba\xbe"],
  ["compressed with gzip", 0, "\x1f\x8b\x08"],
  ["compressed with xz", 0, "\xfd7zXZ\0"],
  ["compressed with zstd", 0, "\x28\xb5\x2f\xfd"],
  ["a zip archive", 0, "PK\x03\x04"],
  ["a tar or OVA archive", 257, "ustar"],
];

export function exportFormatOf(path: string): ImportFormat {
  const extension = extname(path).toLowerCase();
  const format = [".img", ".iso", ".bin"].includes(extension) ? "raw" : EXTENSIONS.get(extension);
  if (format) return format;
  throw new RetrolunError(
    "IMAGE_FORMAT_UNKNOWN",
    `cannot tell a format from the name ${quoted(path)}; end it in .raw, .img, .qcow2 or .vmdk, or pass --format`,
  );
}

/**
 * A guest can write any header into a raw disk. So a format that rests on content alone is `guessed`,
 * and such an image may not name other files.
 */
export async function detectFormat(file: ImageFile): Promise<{ format: ImportFormat; guessed: boolean }> {
  const named = file.isBlockDevice ? "raw" : EXTENSIONS.get(extname(file.path).toLowerCase());
  if (named === "raw") return { format: "raw", guessed: false };
  const head = await file.bytesUpTo(0, 4096, "the header");
  const has = (magic: string, at = 0): boolean => head.toString("latin1", at, at + magic.length) === magic;
  if (has(QCOW2_MAGIC)) return { format: "qcow2", guessed: named !== "qcow2" };
  if (has(VMDK_MAGIC) || has(COWD_MAGIC) || looksLikeDescriptor(head)) {
    return { format: "vmdk", guessed: named !== "vmdk" };
  }
  const foreign = FOREIGN_FORMATS.find(([, position, magic]) => has(magic, position));
  if (!foreign) return { format: named ?? "raw", guessed: false };
  throw new RetrolunError(
    "IMAGE_UNSUPPORTED",
    `${quoted(file.path)} is ${foreign[0]}; unpack or convert it first, or pass --format raw to take its bytes as they are`,
  );
}
