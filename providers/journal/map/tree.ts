import type { Completion } from "../../../protocol/block-device.js";
import { ignore } from "../../../protocol/tasks.js";
import type { Pacer } from "../../disk/pacer.js";
import { type LogRecord, RecordType, ZeroFlag } from "../log/record.js";
import { BLOCK_BYTES } from "../log/segment.js";
import { ALLOCATED_ZERO, BLOCKS_AT_HEIGHT, entryIndex, FANOUT, HOLE, isAddress, Page } from "./page.js";
import type { Pages } from "./pages.js";
import { heightFor, Root } from "./root.js";

let lastEpoch = 0;

/**
 * A map from block numbers to addresses that can be changed. It copies each page on its first change after
 * a freeze, so a frozen root is a snapshot.
 *
 * A record is applied in two steps. `prepare` may wait for the disk and changes no content; once it returns
 * `undefined`, `apply` in the same turn cannot fail. So the order of records is the order of their effects.
 */
export class Tree {
  /** Pages copied so far. */
  copyCount = 0;
  private epoch = ++lastEpoch;

  constructor(
    private readonly pages: Pages,
    /** Changes in place: use `freeze` to keep it. */
    public root: Root,
    private readonly pacer: Pacer,
  ) {}

  freeze(): Root {
    this.epoch = ++lastEpoch;
    return this.root;
  }

  /** After waiting for the result, call it again. */
  prepare(record: LogRecord): Completion {
    const { type, firstBlock, length, blockCount } = record;
    if (type === RecordType.write) {
      const lastBlock = firstBlock + blockCount - 1;
      for (let block = firstBlock - (firstBlock % FANOUT); block <= lastBlock; block += FANOUT) {
        const loading = this.own(block);
        if (loading) return loading;
      }
      return undefined;
    }
    if (type === RecordType.resize) return firstBlock < this.capacity ? this.own(firstBlock) : undefined;
    return (
      (blockCount > 0
        ? (this.own(record.targetOf(0)) ?? this.own(record.targetOf(blockCount - 1)))
        : undefined) ?? (length > 0 ? (this.own(firstBlock) ?? this.own(firstBlock + length - 1)) : undefined)
    );
  }

  /** Returns about how many stored blocks it made unreachable from this map. */
  apply(record: LogRecord): number {
    const { type, firstBlock, length, blockCount } = record;
    let displaced = 0;
    let leaf: Page | undefined;
    for (let index = 0; index < blockCount; index++) {
      const block = record.targetOf(index);
      const entry = block % FANOUT;
      if (!leaf || entry === 0 || type !== RecordType.write) leaf = this.ownedLeaf(block);
      if (isAddress(leaf.addresses[entry]!)) displaced++;
      leaf.addresses[entry] = record.address + index;
      leaf.checksums[entry] = record.checksumOf(index);
    }
    if (type === RecordType.zero) {
      displaced += this.fill(
        firstBlock,
        firstBlock + length,
        record.flags & ZeroFlag.allocated ? ALLOCATED_ZERO : HOLE,
      );
    } else if (type === RecordType.resize) {
      displaced += this.fill(firstBlock + Math.sign(length), this.capacity, HOLE);
      this.root = this.freeze().raisedTo(heightFor(firstBlock * BLOCK_BYTES + length));
    }
    return displaced;
  }

  private get capacity(): number {
    return BLOCKS_AT_HEIGHT[this.root.height]!;
  }

  /** Makes every page on the way to the block this tree's own. Owned pages cannot be evicted. */
  private own(block: number): Completion {
    const { pages, epoch, pacer } = this;
    let page = this.root.page;
    if (page?.epoch !== epoch) {
      const top = pages.top(this.root, pacer);
      if (!(top instanceof Page)) return top.then(ignore);
      page = this.copy(top);
      this.root = Root.of(this.root.height, page);
    }
    for (let height = this.root.height; height > 1; height--) {
      const index = entryIndex(block, height);
      let child = pages.child(page, index, pacer);
      if (!(child instanceof Page)) return child.then(ignore);
      if (child.epoch !== epoch) {
        child = this.copy(child);
        page.adopt(index, child);
      }
      page = child;
    }
    return undefined;
  }

  private copy(page: Page): Page {
    this.copyCount++;
    return this.pages.copy(page, this.epoch);
  }

  private ownedLeaf(block: number): Page {
    let page = this.root.page!;
    for (let height = this.root.height; height > 1; height--)
      page = page.unsaved!.get(entryIndex(block, height))!;
    return page;
  }

  private fill(startBlock: number, endBlock: number, entry: number): number {
    if (startBlock >= endBlock) return 0;
    const { page, height } = this.root;
    const displaced = fillPage(page!, height, startBlock, endBlock, entry);
    if (isFilledWith(page!, entry)) this.root = new Root(height, entry);
    return displaced;
  }
}

/** Blocks count from the page's own first. Whole subtrees are dropped unread; only the two edges are entered. */
function fillPage(page: Page, height: number, startBlock: number, endBlock: number, entry: number): number {
  const childBlocks = BLOCKS_AT_HEIGHT[height - 1]!;
  let displaced = 0;
  for (let index = Math.floor(startBlock / childBlocks); index * childBlocks < endBlock; index++) {
    const childStart = Math.max(0, startBlock - index * childBlocks);
    const childEnd = Math.min(childBlocks, endBlock - index * childBlocks);
    if (childEnd - childStart < childBlocks) {
      const child = page.unsaved!.get(index)!;
      displaced += fillPage(child, height - 1, childStart, childEnd, entry);
      if (!isFilledWith(child, entry)) continue;
    } else if (page.addresses[index]! > ALLOCATED_ZERO) {
      displaced += childBlocks;
    }
    page.setEntry(index, entry, 0);
  }
  return displaced;
}

function isFilledWith(page: Page, entry: number): boolean {
  return page.addresses.every((found) => found === entry);
}
