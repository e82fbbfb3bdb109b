import type { Slicer } from "../../../protocol/tasks.js";
import type { Pacer } from "../../disk/pacer.js";
import type { CheckedBlocks } from "../log/checked-blocks.js";
import type { Log } from "../log/log.js";
import { LogRecord, RecordType } from "../log/record.js";
import { BLOCK_BYTES } from "../log/segment.js";
import { entryIndex, isAddress, Page, type PageRef, UNIFORM_PAGES, UNSAVED } from "./page.js";
import type { Root } from "./root.js";

const PAGES_PER_WRITE = 64;
const EVICTED_SHARE = 1 / 64;

/** The pages of all maps: loads them through a bounded cache, copies them for changes, and saves them. */
export class Pages {
  /** Pages made since the last checkpoint began. They cannot be evicted. */
  unsavedCount = 0;
  /** Those of the checkpoint under way that it has yet to save. */
  savingCount = 0;
  private savedCount = 0;
  readonly capacity: number;
  private readonly cache = new Map<number, Page>();
  private readonly loading = new Map<number, Promise<Page>>();

  constructor(
    private readonly log: Log,
    private readonly blocks: CheckedBlocks,
    cacheBytes: number,
  ) {
    this.capacity = Math.floor(cacheBytes / BLOCK_BYTES);
  }

  top(root: Root, pacer: Pacer): Page | Promise<Page> {
    return root.page ?? this.get(root.address, root.checksum, pacer);
  }

  child(parent: Page, index: number, pacer: Pacer): Page | Promise<Page> {
    return parent.unsaved?.get(index) ?? this.get(parent.addresses[index]!, parent.checksums[index]!, pacer);
  }

  leaf(root: Root, block: number, pacer: Pacer): Page | Promise<Page> {
    return this.descend(this.top(root, pacer), root.height, block, pacer);
  }

  /** For walks over whole maps, which must not push the clients' pages out of the cache. */
  peek({ page, address, checksum }: PageRef, pacer: Pacer): Page | Promise<Page> {
    if (page || !isAddress(address)) return page ?? UNIFORM_PAGES[address]!;
    return this.cache.get(address) ?? this.read(address, checksum, pacer);
  }

  /** From the disk even if it is cached. */
  reread({ page, address, checksum }: PageRef, pacer: Pacer): Page | Promise<Page> {
    return isAddress(address) ? this.read(address, checksum, pacer) : (page ?? UNIFORM_PAGES[address]!);
  }

  /** A copy for the tree in `epoch` to change. */
  copy(original: Page, epoch: number): Page {
    const page = new Page();
    page.bytes.set(original.bytes);
    for (const [index, child] of original.unsaved ?? []) {
      // Otherwise, while writes never pause, each copy would hand its saved children on, and the whole map would stay.
      if (child.address === UNSAVED) page.adopt(index, child);
      else page.setEntry(index, child.address, child.checksum);
    }
    page.epoch = epoch;
    this.unsavedCount++;
    // Most often nothing reads the old version again.
    original.isSuperseded = true;
    if (!this.cache.delete(original.address)) this.evict();
    return page;
  }

  /** Appends a frozen map's unsaved pages to the log, children first. */
  async save(root: Root, slicer: Slicer): Promise<void> {
    const { page } = root;
    if (!page) return;
    await this.saveSubtree(page, slicer);
    root.address = page.address;
    root.checksum = page.checksum;
    root.page = undefined;
  }

  private async saveSubtree(page: Page, slicer: Slicer): Promise<void> {
    // In order, so that a walk reads the journal forwards.
    const children = [...(page.unsaved ?? [])].sort(([one], [other]) => one - other);
    for (const [, child] of children) if (child.address === UNSAVED) await this.saveSubtree(child, slicer);
    // Maps share pages, so another save may have got here first.
    if (page.address !== UNSAVED) return;
    for (const [index, child] of children) page.setEntry(index, child.address, child.checksum);
    page.unsaved = undefined;
    const record = new LogRecord(RecordType.page, 0, 1);
    this.log.stamp(record);
    this.log.append(record, page.bytes);
    page.address = record.address;
    page.checksum = record.checksumOf(0);
    this.savingCount = Math.max(0, this.savingCount - 1);
    if (!page.isSuperseded) this.remember(page);
    if (++this.savedCount % PAGES_PER_WRITE === 0) {
      await this.log.written();
      await slicer.pause();
    }
  }

  private descend(
    top: Page | Promise<Page>,
    topHeight: number,
    block: number,
    pacer: Pacer,
  ): Page | Promise<Page> {
    let page = top;
    for (let height = topHeight; height > 1; height--) {
      if (!(page instanceof Page)) return this.descendLater(page, height, block, pacer);
      page = this.child(page, entryIndex(block, height), pacer);
    }
    return page;
  }

  private async descendLater(top: Promise<Page>, height: number, block: number, pacer: Pacer): Promise<Page> {
    return this.descend(await top, height, block, pacer);
  }

  private get(address: number, checksum: number, pacer: Pacer): Page | Promise<Page> {
    if (!isAddress(address)) return UNIFORM_PAGES[address]!;
    const cached = this.cache.get(address);
    if (!cached) return this.loading.get(address) ?? this.load(address, checksum, pacer);
    cached.recentlyUsed = true;
    return cached;
  }

  private load(address: number, checksum: number, pacer: Pacer): Page | Promise<Page> {
    const page = this.read(address, checksum, pacer);
    if (page instanceof Page) return this.remember(page);
    const loading = page.then((loaded) => this.remember(loaded)).finally(() => this.loading.delete(address));
    this.loading.set(address, loading);
    return loading;
  }

  private read(address: number, checksum: number, pacer: Pacer): Page | Promise<Page> {
    const page = new Page();
    page.address = address;
    page.checksum = checksum;
    return this.blocks.readOne(address, checksum, page.bytes, pacer)?.then(() => page) ?? page;
  }

  private remember(page: Page): Page {
    this.evict();
    this.cache.set(page.address, page);
    return page;
  }

  /** Oldest first, but a page that was used since it last came up gets another round. */
  private evict(): void {
    const room = Math.max(this.capacity - this.unsavedCount - this.savingCount, this.capacity / 4);
    if (this.cache.size < room) return;
    // Many at once, since a new iterator must pass the deleted entries. A kept one would hold on to their pages.
    for (const page of this.cache.values()) {
      if (this.cache.size < room * (1 - EVICTED_SHARE)) return;
      this.cache.delete(page.address);
      if (page.recentlyUsed) this.cache.set(page.address, page);
      page.recentlyUsed = false;
    }
  }
}
