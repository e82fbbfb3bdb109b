import type { BlockDevice } from "../../../protocol/block-device.js";
import { isZero } from "../../../protocol/copy.js";
import { RetrolunError } from "../../../protocol/errors.js";
import type { Disk } from "../../disk/disk.js";
import { systemDisk } from "../../disk/system-disk.js";
import { problemOf } from "../copy-maker.js";
import { damaged, isDamage, LunFiles } from "../lun-files.js";
import { blockDamaged, CHAIN_SUFFIX, chainState } from "./chain.js";
import { OldBlockFile, oldBlockSuffix } from "./file.js";

/** The daemon may remove a merged file, or be writing a header, just as it is read. */
const OPEN_ATTEMPTS = 8;

export interface OldRange {
  readonly offsetBytes: number;
  readonly data: Buffer;
}

/**
 * The old blocks of one snapshot, for another process. Copy the attached file while writes go on, open
 * this afterwards, and lay it over the copy: a block that changed during the copy was saved before that.
 * It keeps the files open, and so is not disturbed by what the daemon does next.
 */
export class OldBlockReader {
  private constructor(private readonly files: readonly OldBlockFile[]) {}

  /** Notes the durable length. `statePrefix` is that of `AttachedLunInfo`. */
  static async open(statePrefix: string, setId: string, disk: Disk = systemDisk): Promise<OldBlockReader> {
    const lunFiles = new LunFiles(disk, statePrefix);
    for (let attempt = 1; ; attempt++) {
      const opened: OldBlockFile[] = [];
      try {
        await openChain(lunFiles, setId, opened);
        return new OldBlockReader(opened);
      } catch (error) {
        for (const file of opened) await file.close();
        if (!isDamage(error) || attempt === OPEN_ATTEMPTS) throw error;
      }
    }
  }

  /** Of the LUN. */
  get sizeBytes(): number {
    return this.files[0]!.geometry.sizeBytes;
  }

  /** How much of the snapshot's old-block file, and of those of newer snapshots, was durable at `open`. */
  get durableBytes(): number {
    return this.files.reduce((sum, file) => sum + file.durableBytes, 0);
  }

  /** Each block once, in no particular order, and checked against its checksum. */
  async *ranges(): AsyncGenerator<OldRange> {
    for (const file of this.files) {
      for (const block of file.blocks()) {
        if (this.files.find((first) => first.has(block)) !== file) continue;
        const data = await file.read(block);
        if (!data) throw blockDamaged(file, block);
        const offsetBytes = block * file.geometry.blockBytes;
        yield { offsetBytes, data: data.subarray(0, this.sizeBytes - offsetBytes) };
      }
    }
  }

  /** Does not flush `copy`. */
  async layOver(copy: BlockDevice, signal?: AbortSignal): Promise<void> {
    if (copy.sizeBytes !== this.sizeBytes) {
      throw new RetrolunError(
        "SIZE_MISMATCH",
        `the copy has ${copy.sizeBytes} bytes, and the LUN ${this.sizeBytes}`,
      );
    }
    for await (const { offsetBytes, data } of this.ranges()) {
      signal?.throwIfAborted();
      await (isZero(data) ? copy.zero(offsetBytes, data.length) : copy.write(offsetBytes, data));
    }
  }

  async close(): Promise<void> {
    for (const file of this.files) await file.close();
  }
}

async function openChain(files: LunFiles, setId: string, opened: OldBlockFile[]): Promise<void> {
  const links = (await files.readState(CHAIN_SUFFIX, chainState)) ?? [];
  const index = links.findIndex((link) => link.snapshot?.setId === setId);
  const notFound = new RetrolunError(
    "COPY_NOT_FOUND",
    `set ${setId} has no copy-before-write snapshot in ${files.path(CHAIN_SUFFIX)}; it may have been deleted`,
  );
  if (index < 0) throw notFound;
  const problem = problemOf(links[index]!.snapshot!);
  if (problem) throw new RetrolunError("COPY_UNUSABLE", `the snapshot cannot be used: ${problem}`);
  for (const { file: id } of links.slice(index)) {
    const file = await OldBlockFile.open(files, id, "read");
    if (!file) throw opened.length === 0 ? notFound : damaged(files.path(oldBlockSuffix(id)), "is missing");
    opened.push(file);
  }
}
