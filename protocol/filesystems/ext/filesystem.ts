import type { BlockDevice } from "../../block-device.js";
import {
  type DirectoryEntry,
  damagedFilesystem,
  encryptedFile,
  type FileNode,
  type FilePiece,
  type FileStatus,
  type FileTree,
} from "../file-tree.js";
import { blockRuns } from "./block-map.js";
import { Directory } from "./directory.js";
import { INODE_FLAGS, type Inode, inlineOverflow, readInode } from "./inode.js";
import { type JournalState, replayJournal } from "./journal.js";
import { parseSuperblock, SUPERBLOCK_BYTES, SUPERBLOCK_OFFSET_BYTES } from "./superblock.js";
import { Volume } from "./volume.js";

const ROOT_INODE = 2;

export interface ExtFilesystem extends FileTree {
  readonly journal: JournalState;
}

class ExtNode implements FileNode {
  readonly status: FileStatus;

  constructor(
    private readonly volume: Volume,
    private readonly inode: Inode,
  ) {
    this.status = inode.status;
  }

  entries(): AsyncIterable<DirectoryEntry> {
    this.refuseEncrypted();
    return new Directory(this.volume, this.inode).entries();
  }

  candidates(name: Buffer): AsyncIterable<DirectoryEntry> {
    this.refuseEncrypted();
    return new Directory(this.volume, this.inode).candidates(name);
  }

  async *pieces(): AsyncGenerator<FilePiece> {
    this.refuseEncrypted();
    const { volume, inode } = this;
    const { sizeBytes, type } = this.status;
    const isInline = (inode.flags & INODE_FLAGS.inlineData) !== 0;
    if (isInline || (type === "symlink" && sizeBytes < inode.pointers.length)) {
      const overflow = sizeBytes > inode.pointers.length ? [inlineOverflow(inode)] : [];
      yield { offsetBytes: 0, data: Buffer.concat([inode.pointers, ...overflow]).subarray(0, sizeBytes) };
      return;
    }
    const { blockBytes } = volume.superblock;
    const { overlay } = volume;
    for await (const { logical, physical, count } of blockRuns(volume, inode)) {
      for (let done = 0; done < count; ) {
        const block = physical + done;
        const offsetBytes = (logical + done) * blockBytes;
        if (overlay?.has(block)) {
          yield { offsetBytes, data: (await overlay.read(block)).subarray(0, sizeBytes - offsetBytes) };
          done++;
          continue;
        }
        let plain = overlay ? 1 : count;
        while (done + plain < count && !overlay?.has(block + plain)) plain++;
        const lengthBytes = Math.min(plain * blockBytes, sizeBytes - offsetBytes);
        yield { offsetBytes, lengthBytes, deviceOffsetBytes: volume.deviceOffset(block, plain) };
        done += plain;
      }
    }
  }

  private refuseEncrypted(): void {
    if (this.inode.flags & INODE_FLAGS.encrypted) throw encryptedFile(this.status);
  }
}

export async function openExt(
  device: BlockDevice,
  offsetBytes: number,
  lengthBytes: number,
  signal: AbortSignal | undefined,
): Promise<ExtFilesystem> {
  if (lengthBytes < SUPERBLOCK_OFFSET_BYTES + SUPERBLOCK_BYTES) throw damagedFilesystem("it is cut short");
  const region = { device, offsetBytes, lengthBytes };
  const bytes = Buffer.alloc(SUPERBLOCK_BYTES);
  await device.read(offsetBytes + SUPERBLOCK_OFFSET_BYTES, bytes);
  let volume = new Volume(region, parseSuperblock(bytes));

  const { state, note, overlay } = await replayJournal(volume, signal);
  if (overlay) {
    // The journal may hold a newer superblock, after a resize for one.
    const { blockBytes } = volume.superblock;
    const home = Math.floor(SUPERBLOCK_OFFSET_BYTES / blockBytes);
    const newer =
      overlay.has(home) && (await overlay.read(home)).subarray(SUPERBLOCK_OFFSET_BYTES % blockBytes);
    const superblock = newer ? parseSuperblock(newer) : volume.superblock;
    if (superblock.blockBytes !== blockBytes) throw damagedFilesystem("the journal changes the block size");
    volume = new Volume(region, superblock, overlay);
  }

  const notes = note ? [note] : [];
  const { hasErrors, cleanlyUnmounted, hasJournal } = volume.superblock;
  if (hasErrors) notes.push("the filesystem is marked as having errors; run e2fsck on a clone");
  else if (!cleanlyUnmounted && !hasJournal) {
    notes.push("the filesystem was in use and has no journal, so recently changed files may be incomplete");
  }
  const open = async (id: number): Promise<FileNode> => new ExtNode(volume, await readInode(volume, id));
  if ((await open(ROOT_INODE)).status.type !== "directory")
    throw damagedFilesystem("its root is no directory");
  return { device, rootId: ROOT_INODE, notes, journal: state, open };
}
