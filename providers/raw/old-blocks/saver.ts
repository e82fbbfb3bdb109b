import { DeviceError, errorMessage } from "../../../protocol/errors.js";
import { SharedTask, settle, type Turns } from "../../../protocol/tasks.js";
import { blockBytesFor, type Original } from "../copy-maker.js";
import type { Chain, Link } from "./chain.js";
import { blocksPerRecord } from "./format.js";

/** Of all snapshots of a LUN together. It bounds the memory of the index and the time to load it. */
const MAX_OLD_BLOCKS = 2 ** 22;

/** Fills the old-block files: with blocks about to be overwritten, and with those of deleted snapshots. */
export class Saver {
  readonly blockBytes: number;
  private readonly batchSize: number;
  private wanted = new Set<number>();
  private isStopping = false;
  private readonly saving = new SharedTask(() => this.saveWanted());
  private readonly merging = new SharedTask(() => this.mergeAll());

  /** `turns` orders all changes to the chain and its files. */
  constructor(
    private readonly original: Original,
    private readonly chain: Chain,
    private readonly turns: Turns,
  ) {
    this.blockBytes = blockBytesFor(original.device.sizeBytes);
    this.batchSize = blocksPerRecord(this.blockBytes);
  }

  isPreserved(offsetBytes: number, lengthBytes: number): boolean {
    const head = this.chain.headIndex();
    if (head < 0) return true;
    const end = Math.ceil((offsetBytes + lengthBytes) / this.blockBytes);
    for (let block = Math.floor(offsetBytes / this.blockBytes); block < end; block++) {
      if (!this.chain.holder(head, block)) return false;
    }
    return true;
  }

  /** All writes that wait at one time share a record and its sync. */
  async preserve(offsetBytes: number, lengthBytes: number): Promise<void> {
    const end = Math.ceil((offsetBytes + lengthBytes) / this.blockBytes);
    for (let first = Math.floor(offsetBytes / this.blockBytes); first < end; first += this.batchSize) {
      for (let block = first; block < Math.min(end, first + this.batchSize); block++) this.wanted.add(block);
      await this.saving.run();
    }
  }

  /** Gives back the space of deleted snapshots. Never fails, and does not wait behind an earlier merge. */
  async reclaim(): Promise<void> {
    const isBusy = this.merging.running !== undefined;
    const done = this.merging.run();
    if (!isBusy) await done;
  }

  async stop(): Promise<void> {
    this.isStopping = true;
    await this.merging.settled();
  }

  private async saveWanted(): Promise<void> {
    const blocks = [...this.wanted].sort((a, b) => a - b);
    this.wanted = new Set();
    for (let start = 0; start < blocks.length; start += this.batchSize) {
      await this.turns.run(() => this.saveBatch(blocks.slice(start, start + this.batchSize)));
    }
  }

  private async saveBatch(candidates: readonly number[]): Promise<void> {
    // Older snapshots will depend on the newest file, so a crash must not forget it.
    await this.chain.saveIfNeeded();
    const head = this.chain.headIndex();
    const blocks = head < 0 ? [] : candidates.filter((block) => !this.chain.holder(head, block));
    if (blocks.length === 0) return;
    const { links } = this.chain;
    if (links.reduce((sum, { file }) => sum + (file?.blockCount ?? 0), blocks.length) > MAX_OLD_BLOCKS) {
      const message = `the snapshots of "${this.original.name}" hold the limit of ${MAX_OLD_BLOCKS} old blocks; delete some`;
      throw new DeviceError("ENOSPC", message);
    }
    const data = await this.readOriginal(blocks);
    const slice = (index: number): Buffer =>
      data.subarray(index * this.blockBytes, (index + 1) * this.blockBytes);
    await links[head]!.file!.append(blocks.map((block, index) => ({ block, data: slice(index) })));
  }

  /** One read for each run of neighbours. The last block of the LUN is padded with zeroes. */
  private async readOriginal(blocks: readonly number[]): Promise<Buffer> {
    const { device } = this.original;
    const data = Buffer.alloc(blocks.length * this.blockBytes);
    const readRun = async (first: number, end: number): Promise<void> => {
      const offsetBytes = blocks[first]! * this.blockBytes;
      const length = Math.min((end - first) * this.blockBytes, device.sizeBytes - offsetBytes);
      await device.read(
        offsetBytes,
        data.subarray(first * this.blockBytes, first * this.blockBytes + length),
      );
    };
    const starts = [...blocks.keys()].filter((index) => blocks[index - 1] !== blocks[index]! - 1);
    await settle(starts.map((first, run) => readRun(first, starts[run + 1] ?? blocks.length)));
    return data;
  }

  private async mergeAll(): Promise<void> {
    try {
      while (!this.isStopping) {
        const index = this.chain.links.findIndex((link) => !link.snapshot);
        if (index < 0) return;
        await this.merge(this.chain.links[index]!, this.chain.links[index - 1]);
      }
    } catch (error) {
      this.original.warn(
        `the space of a deleted snapshot stays in use (${errorMessage(error)}) until the next delete or start; deleting the oldest snapshot needs no room`,
      );
    }
  }

  /** One record a turn, so that writes get theirs in between. It gives up if `older` is deleted meanwhile. */
  private async merge(deleted: Link, older: Link | undefined): Promise<void> {
    const blocks = deleted.file?.blocks();
    const step = async (): Promise<boolean> => {
      if (this.isStopping || (older && !older.snapshot)) return false;
      const needed: number[] = [];
      while (blocks && older?.file && !older.snapshot?.problem && needed.length < this.batchSize) {
        const { done, value } = blocks.next();
        if (done) break;
        if (!older.file.has(value)) needed.push(value);
      }
      if (needed.length === 0) {
        await this.chain.drop(deleted);
        return false;
      }
      const moved = await Promise.all(
        needed.map(async (block) => ({ block, data: await deleted.file!.read(block) })),
      );
      await older!.file!.append(moved);
      return true;
    };
    while (await this.turns.run(step));
  }
}
