import { isUtf8 } from "node:buffer";
import { basename } from "node:path";
import { RetrolunError } from "../../errors.js";
import { MAX_FILES, SECTOR_BYTES } from "../limits.js";
import { corrupt, encrypted, overLimit, quoted, unsupported } from "../refusals.js";
import type { WriterOptions } from "../writer.js";

export const MAX_DESCRIPTOR_BYTES = 2 ** 20;
const NO_PARENT = 0xffff_ffff;
const EXTENT_LINE = /^(\w+)\s+(\d+)\s+(\w+)(?:\s+"([^"]*)"(?:\s+(\d+))?)?\s*(?:#.*)?$/;

export interface ExtentLine {
  readonly type: "FLAT" | "SPARSE" | "ZERO";
  readonly sizeBytes: number;
  readonly fileName: string;
  /** Where a flat extent starts in its file. */
  readonly position: number;
}

export interface Descriptor {
  readonly contentId: number | undefined;
  readonly parent: { readonly fileName: string; readonly contentId: number } | undefined;
  readonly extents: readonly ExtentLine[];
}

export function looksLikeDescriptor(head: Buffer): boolean {
  const text = decodeUnicode(head) ?? head.toString("latin1");
  return /^[ \t]*(# Disk DescriptorFile|createType[ \t]*=)/im.test(text.split("\0")[0]!);
}

export function parseDescriptor(path: string, bytes: Buffer): Descriptor {
  const values = new Map<string, string>();
  const extents: ExtentLine[] = [];
  const text = decodeUnicode(bytes) ?? decodeAsDeclared(path, bytes);
  for (const untrimmed of text.split("\0")[0]!.split(/[\r\n]+/)) {
    const line = untrimmed.trim();
    if (line === "" || line.startsWith("#")) continue;
    const setting = /^([\w.-]+)\s*=\s*(?:"([^"]*)"|([^\s#]*))/.exec(line);
    if (setting) values.set(setting[1]!.toLowerCase(), setting[2] ?? setting[3]!);
    else extents.push(parseExtent(path, line));
  }
  if (values.has("encryption.keysafe") || values.has("encryption.data")) throw encrypted(path);
  const version = values.get("version") ?? "1";
  if (!/^[123]$/.test(version)) throw unsupported(path, `descriptor version ${quoted(version)}`);
  if (extents.length > MAX_FILES) throw overLimit(path, `a disk has at most ${MAX_FILES} extents`);

  const contentId = (key: string): number | undefined => {
    const value = values.get(key.toLowerCase());
    if (value === undefined) return undefined;
    if (!/^(0x)?[0-9a-f]{1,8}$/i.test(value)) throw corrupt(path, `its ${key} is ${quoted(value)}`);
    return Number.parseInt(value, 16);
  };
  const parentId = contentId("parentCID") ?? NO_PARENT;
  const fileName = values.get("parentfilenamehint");
  if (!fileName && parentId !== NO_PARENT) throw corrupt(path, "it has a parentCID but names no parent");
  return {
    contentId: contentId("CID"),
    parent: fileName ? { fileName, contentId: parentId } : undefined,
    extents,
  };
}

/** QEMU finds settings by substring: CID must come before parentCID, with no spaces around "=". */
export function formatDescriptor(
  createType: string,
  { path, sizeBytes, contentId, parent }: WriterOptions,
): Buffer {
  const fileName = basename(path);
  if (/["\p{Cc}]/u.test(fileName)) {
    throw new RetrolunError(
      "IMAGE_BAD_NAME",
      `a VMDK cannot be named ${quoted(fileName)}; leave out quotes and control characters`,
    );
  }
  const sectors = sizeBytes / SECTOR_BYTES;
  const hex = (id: number): string => id.toString(16).padStart(8, "0");
  const lines = [
    "# Disk DescriptorFile",
    "version=1",
    'encoding="UTF-8"',
    `CID=${hex(contentId)}`,
    `parentCID=${hex(parent?.contentId ?? NO_PARENT)}`,
    `createType="${createType}"`,
    ...(parent ? [`parentFileNameHint="${parent.fileName}"`] : []),
    "",
    `RW ${sectors} SPARSE "${fileName}"`,
    "",
    'ddb.virtualHWVersion = "4"',
    'ddb.adapterType = "lsilogic"',
    `ddb.geometry.cylinders = "${Math.max(1, Math.floor(sectors / (255 * 63)))}"`,
    'ddb.geometry.heads = "255"',
    'ddb.geometry.sectors = "63"',
  ];
  return Buffer.from(`${lines.join("\n")}\n`);
}

/** A line that cannot be read is refused: skipping an extent would shift the rest of the disk. */
function parseExtent(path: string, line: string): ExtentLine {
  const [, access = "", sectors, kind = "", fileName = "", sector = "0"] = EXTENT_LINE.exec(line) ?? [];
  if (!/^(RW|RDONLY|NOACCESS)$/i.test(access))
    throw corrupt(path, `its descriptor has the line ${quoted(line)}`);
  if (access.toUpperCase() === "NOACCESS") throw unsupported(path, "a NOACCESS extent");
  const type = kind.toUpperCase() === "VMFS" ? "FLAT" : kind.toUpperCase();
  if (type !== "FLAT" && type !== "SPARSE" && type !== "ZERO") {
    throw unsupported(path, `an extent of type ${quoted(kind)}`);
  }
  return {
    type,
    fileName,
    sizeBytes: Number(sectors) * SECTOR_BYTES,
    position: Number(sector) * SECTOR_BYTES,
  };
}

/** An editor that adds a byte-order mark leaves the `encoding` line as it was, so the mark wins. */
function decodeUnicode(bytes: Buffer): string | undefined {
  const start = bytes.toString("hex", 0, 3);
  const marks = { efbbbf: "utf-8", fffe: "utf-16le", feff: "utf-16be" };
  const encoding = Object.entries(marks).find(([mark]) => start.startsWith(mark))?.[1];
  return encoding && new TextDecoder(encoding).decode(bytes);
}

function decodeAsDeclared(path: string, padded: Buffer): string {
  const bytes = padded.includes(0) ? padded.subarray(0, padded.indexOf(0)) : padded;
  const declared = /^[ \t]*encoding[ \t]*=[ \t]*"?([\w-]+)/im.exec(bytes.toString("latin1"))?.[1] ?? "utf-8";
  const encoding = /^utf-?8$/i.test(declared) && !isUtf8(bytes) ? "windows-1252" : declared;
  try {
    // Without `stream`, some Node releases decode windows-1252 as Latin-1.
    return new TextDecoder(encoding).decode(bytes, { stream: true });
  } catch {
    throw unsupported(path, `the text encoding ${quoted(declared)}`);
  }
}
