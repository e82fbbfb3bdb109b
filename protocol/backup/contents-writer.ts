import type { BlockDevice } from "../block-device.js";
import { RetrolunError } from "../errors.js";
import { DirectoryGuard, type FileNode, type FileTree } from "../filesystems/file-tree.js";
import { openFilesystem } from "../filesystems/index.js";
import { BLOCK_BYTES, CHUNK_BYTES } from "./chunk.js";
import type { ContentsItem } from "./contents-reader.js";
import type { StoredContents } from "./manifest.js";
import { editMap } from "./map.js";
import type { Run } from "./map-node.js";
import type { MemberWriter } from "./member-writer.js";

export interface ContentsRequest {
  /** A number, a GPT name or a GUID. Without it, the only ext partition is taken. */
  readonly partition?: number | string;
}

/** Writes a record for each file, children before their directory, which names them by offset. */
class ContentsWriter {
  files = 0;
  sizeBytes = 0;
  readonly runs: Run[] = [];

  private pending = "";
  private readonly guard = new DirectoryGuard();
  private readonly linked = new Map<number, number>();

  constructor(
    private readonly writer: MemberWriter,
    private readonly tree: FileTree,
    private readonly onFile: (files: number) => void,
  ) {}

  async add(id: number, depth: number): Promise<number> {
    const node = await this.tree.open(id);
    const { status } = node;
    const known = this.linked.get(status.inode);
    if (known !== undefined) return known;
    const children: ContentsItem[] = [];
    if (status.type === "directory") {
      this.guard.enter(node, depth);
      for await (const item of orRefusal(this.children(node, depth))) children.push(item);
    }
    const offsetBytes = this.sizeBytes;
    await this.line(JSON.stringify(status));
    const hasContent = status.type === "file" || status.type === "symlink";
    for await (const item of hasContent ? orRefusal(pieces(node)) : children)
      await this.line(JSON.stringify(item));
    await this.line("");
    if (status.type !== "directory" && status.links > 1) this.linked.set(status.inode, offsetBytes);
    this.onFile(++this.files);
    return offsetBytes;
  }

  /** Stores this many of the waiting bytes. All text is ASCII, so characters count as bytes. */
  async store(lengthBytes = this.pending.length): Promise<void> {
    const firstBlock = (this.sizeBytes - this.pending.length) / BLOCK_BYTES;
    await this.writer.store(firstBlock, Buffer.from(this.pending.slice(0, lengthBytes), "latin1"), this.runs);
    this.pending = this.pending.slice(lengthBytes);
  }

  private async *children(node: FileNode, depth: number): AsyncGenerator<ContentsItem> {
    for await (const { name, id } of node.entries()) {
      yield { name: name.toString("base64"), record: await this.add(id, depth + 1) };
    }
  }

  private async line(text: string): Promise<void> {
    this.pending += `${text}\n`;
    this.sizeBytes += text.length + 1;
    while (this.pending.length >= CHUNK_BYTES) await this.store(CHUNK_BYTES);
  }
}

async function* pieces(node: FileNode): AsyncGenerator<ContentsItem> {
  for await (const piece of node.pieces()) {
    yield "data" in piece ? { offsetBytes: piece.offsetBytes, data: piece.data.toString("base64") } : piece;
  }
}

async function* orRefusal(items: AsyncIterable<ContentsItem>): AsyncGenerator<ContentsItem> {
  try {
    yield* items;
  } catch (error) {
    if (!(error instanceof RetrolunError && error.reason === "FILE_ENCRYPTED")) throw error;
    yield { encrypted: true };
  }
}

const UNREADABLE = /^(NO_FILESYSTEM|UNSUPPORTED_\w+|FILESYSTEM_DAMAGED|PARTITION_\w+|TREE_TOO_DEEP)$/;

/** Returns, and does not throw, the reason why the filesystem cannot be read. */
export async function writeContents(
  writer: MemberWriter,
  device: BlockDevice,
  request: ContentsRequest,
  onFile: (files: number) => void,
): Promise<StoredContents | RetrolunError> {
  try {
    const filesystem = await openFilesystem(device, request);
    const contents = new ContentsWriter(writer, filesystem, onFile);
    const rootOffsetBytes = await contents.add(filesystem.rootId, 0);
    await contents.store();
    const { partition } = filesystem;
    return {
      map: await editMap(writer, null, contents.runs),
      sizeBytes: contents.sizeBytes,
      rootOffsetBytes,
      files: contents.files,
      partition: partition && { number: partition.number, name: partition.name, guid: partition.guid },
      notes: [...filesystem.notes],
    };
  } catch (error) {
    if (error instanceof RetrolunError && UNREADABLE.test(error.reason)) return error;
    throw error;
  }
}
