import { z } from "zod";
import { DeviceError } from "../../../protocol/errors.js";
import { type CopyRecord, copyRecord, fileId } from "../copy-maker.js";
import { isDamage, type LunFiles } from "../lun-files.js";
import { OldBlockFile, oldBlockSuffix } from "./file.js";

export const CHAIN_SUFFIX = "snapshots";
export const chainState = z.array(z.object({ file: fileId, snapshot: copyRecord.optional() }));

export interface Link {
  readonly id: string;
  /** Absent if damaged. This snapshot and all older ones then have a problem. */
  readonly file: OldBlockFile | undefined;
  /** Absent once deleted: the file then waits to be merged into the one before it. */
  snapshot: CopyRecord | undefined;
  /** Until then the snapshot is left out of the stored list, and so a crash deletes it. */
  finished: boolean;
}

export function blockDamaged(file: OldBlockFile, block: number): DeviceError {
  const offsetBytes = block * file.geometry.blockBytes;
  return new DeviceError("EIO", `the old content of offset ${offsetBytes} is damaged in ${file.path}`);
}

/**
 * A LUN's old-block files, oldest first. A block is saved once, in the file of the newest snapshot. So a
 * snapshot finds it in the first file that has it, from its own onwards; if none has, it is unchanged.
 */
export class Chain {
  /** The stored list lacks something that must be in it before more blocks are saved. */
  isUnsaved = false;
  private readonly all: Link[] = [];

  constructor(private readonly files: LunFiles) {}

  get links(): readonly Link[] {
    return this.all;
  }

  async load(sizeBytes: number): Promise<void> {
    for (const { file: id, snapshot } of (await this.files.readState(CHAIN_SUFFIX, chainState)) ?? []) {
      let file: OldBlockFile | undefined;
      let damage = `${this.files.path(oldBlockSuffix(id))} is missing`;
      try {
        file = await OldBlockFile.open(this.files, id, "write");
        // That is how the oldest snapshot is deleted.
        if (!file && !this.all.some((link) => link.snapshot)) continue;
      } catch (error) {
        if (!isDamage(error)) throw error;
        damage = error.message;
      }
      if (file && file.geometry.sizeBytes !== sizeBytes) {
        await file.close();
        file = undefined;
        damage = "the attached file was resized by another program";
      }
      this.all.push({ id, file, snapshot, finished: true });
      if (!file) this.condemn(damage);
    }
  }

  /** Blocks are still saved for suspect snapshots, so that they can be trusted again. */
  suspect(path: string | undefined): void {
    for (const { snapshot } of this.all) {
      if (!snapshot || snapshot.suspectPath === path) continue;
      snapshot.suspectPath = path;
      this.isUnsaved = true;
    }
  }

  /** Marks every snapshot so far as lost. Their files stay until they are deleted. */
  private condemn(cause: string): void {
    for (const { snapshot } of this.all) {
      if (!snapshot || snapshot.problem) continue;
      snapshot.problem = `${cause}; delete the snapshot`;
      this.isUnsaved = true;
    }
  }

  add(link: Link): void {
    this.all.push(link);
    this.isUnsaved = true;
  }

  /** The index of the link whose file takes the blocks being overwritten now, or -1. */
  headIndex(): number {
    for (let index = this.all.length - 1; index >= 0 && this.all[index]!.file; index--) {
      if (this.all[index]!.snapshot) return index;
    }
    return -1;
  }

  /** The first file from `firstIndex` on that has the block. */
  holder(firstIndex: number, block: number): OldBlockFile | undefined {
    for (let index = firstIndex; index < this.all.length; index++) {
      const { file } = this.all[index]!;
      if (file?.has(block)) return file;
    }
    return undefined;
  }

  async saveIfNeeded(): Promise<void> {
    while (this.isUnsaved) await this.save(this.all);
  }

  /** Memory follows only on success: until then, the snapshot may come back after a crash. */
  async deleteSnapshot(link: Link): Promise<void> {
    if (link.finished && this.all.find(({ snapshot }) => snapshot) === link) {
      // Nothing depends on the oldest file, and removing it works on a full disk too.
      await this.files.remove(oldBlockSuffix(link.id));
      await this.files.syncNames();
    } else if (link.finished) {
      await this.save(this.all.map((other) => (other === link ? { ...link, snapshot: undefined } : other)));
    }
    link.snapshot = undefined;
  }

  /** Removes the file of a deleted snapshot, which older snapshots no longer need. */
  async drop(link: Link): Promise<void> {
    if (this.all[0] !== link) await this.save(this.all.filter((other) => other !== link));
    this.all.splice(this.all.indexOf(link), 1);
    await link.file?.close();
    await this.files.remove(oldBlockSuffix(link.id));
  }

  private async save(links: readonly Link[]): Promise<void> {
    const state = links.map(({ id, snapshot, finished }) => ({
      file: id,
      snapshot: finished ? snapshot : undefined,
    }));
    // Cleared first, because a commit may add a link while this is written.
    this.isUnsaved = false;
    try {
      await this.files.writeState(CHAIN_SUFFIX, state);
    } catch (error) {
      this.isUnsaved = true;
      throw error;
    }
  }
}
