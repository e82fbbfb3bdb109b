import { z } from "zod";
import type { BlockDevice } from "../block-device.js";
import {
  type DirectoryEntry,
  encryptedFile,
  FILE_TYPES,
  type FileNode,
  type FilePiece,
  type FileStatus,
  type FileTree,
} from "../filesystems/file-tree.js";
import { displayName } from "../filesystems/names.js";
import { DamagedObjectError } from "./errors.js";
import type { StoredContents } from "./manifest.js";

const READ_BYTES = 4096;
/** The longest line is a 64 KiB block in base64. */
const MAX_LINE_BYTES = 128 * 1024;

const count = z.int().min(0);
const statusSchema = z.object({
  inode: count,
  type: z.enum(FILE_TYPES),
  mode: count.max(0o7777),
  uid: count,
  gid: count,
  links: count,
  sizeBytes: count,
  modifiedMs: z.number(),
  accessedMs: z.number(),
});
const itemSchema = z.union([
  z.object({ name: z.string(), record: count }),
  z.object({ offsetBytes: count, lengthBytes: count, deviceOffsetBytes: count }),
  z.object({ offsetBytes: count, data: z.string() }),
  z.object({ encrypted: z.literal(true) }),
]);
export type ContentsItem = z.infer<typeof itemSchema>;

function malformed(): Error {
  return new DamagedObjectError("a table of contents", "is malformed");
}

function parse<T>(schema: z.ZodType<T>, line: string): T {
  try {
    return schema.parse(JSON.parse(line));
  } catch {
    throw malformed();
  }
}

/** The lines of the record at an offset, which ends with an empty one. */
async function* recordLines(table: BlockDevice, offsetBytes: number): AsyncGenerator<string> {
  let rest = "";
  for (let at = offsetBytes; at < table.sizeBytes && rest.length <= MAX_LINE_BYTES; at += READ_BYTES) {
    const bytes = Buffer.allocUnsafe(Math.min(READ_BYTES, table.sizeBytes - at));
    await table.read(at, bytes);
    const lines = (rest + bytes.toString("latin1")).split("\n");
    rest = lines.pop()!;
    for (const line of lines) {
      if (line === "") return;
      yield line;
    }
  }
  throw malformed();
}

class RecordNode implements FileNode {
  constructor(
    readonly status: FileStatus,
    private readonly table: BlockDevice,
    private readonly itemsOffsetBytes: number,
    private readonly memberBytes: number,
  ) {}

  async *entries(): AsyncGenerator<DirectoryEntry> {
    for await (const item of this.items()) {
      if (!("name" in item)) throw malformed();
      yield { name: Buffer.from(item.name, "base64"), id: item.record };
    }
  }

  candidates(): AsyncIterable<DirectoryEntry> {
    return this.entries();
  }

  async *pieces(): AsyncGenerator<FilePiece> {
    let floor = 0;
    for await (const item of this.items()) {
      if ("name" in item || item.offsetBytes < floor) throw malformed();
      const piece = "data" in item ? { ...item, data: Buffer.from(item.data, "base64") } : item;
      floor = piece.offsetBytes + ("data" in piece ? piece.data.length : piece.lengthBytes);
      const outside = !("data" in piece) && piece.deviceOffsetBytes + piece.lengthBytes > this.memberBytes;
      if (outside || floor > this.status.sizeBytes) throw malformed();
      yield piece;
    }
  }

  private async *items(): AsyncGenerator<Exclude<ContentsItem, { encrypted: true }>> {
    for await (const line of recordLines(this.table, this.itemsOffsetBytes)) {
      const item = parse(itemSchema, line);
      if ("encrypted" in item) throw encryptedFile(this.status);
      yield item;
    }
  }
}

/** The files of `member` as its table of contents, which `table` reads, describes them. */
export function contentsTree(contents: StoredContents, table: BlockDevice, member: BlockDevice): FileTree {
  return {
    device: member,
    rootId: contents.rootOffsetBytes,
    notes: contents.notes.map((note) => displayName(Buffer.from(note))),
    async open(offsetBytes: number): Promise<FileNode> {
      for await (const line of recordLines(table, offsetBytes)) {
        return new RecordNode(
          parse(statusSchema, line),
          table,
          offsetBytes + line.length + 1,
          member.sizeBytes,
        );
      }
      throw malformed();
    },
  };
}
