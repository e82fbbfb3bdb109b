import { BLOCK_BYTES, FIRST_ADDRESS } from "../log/segment.js";

/** Entries in a page: an 8-byte address and a 4-byte checksum each. */
export const FANOUT = 341;

/** Entries that are no address. In an inner page, the first two stand for a whole subtree. */
export const HOLE = 0;
export const ALLOCATED_ZERO = 1;
export const UNSAVED = 2;

/** The blocks that a page of each height covers. A leaf has height 1. */
export const BLOCKS_AT_HEIGHT: readonly number[] = Array.from({ length: 7 }, (_, height) => FANOUT ** height);

export function isAddress(entry: number): boolean {
  return entry >= FIRST_ADDRESS;
}

export function entryIndex(block: number, height: number): number {
  return Math.floor(block / BLOCKS_AT_HEIGHT[height - 1]!) % FANOUT;
}

/** A way to a page: the page itself until it is saved, and after that its address. */
export interface PageRef {
  readonly address: number;
  readonly checksum: number;
  readonly page: Page | undefined;
}

/**
 * One node of a map, the same bytes in memory as in the journal. A leaf's entries name data blocks and an
 * inner page's name pages, each with its checksum, so a root vouches for everything below it.
 */
export class Page {
  readonly bytes: Buffer = Buffer.allocUnsafeSlow(BLOCK_BYTES);
  readonly addresses: Float64Array = new Float64Array(this.bytes.buffer, 0, FANOUT);
  readonly checksums: Uint32Array = new Uint32Array(this.bytes.buffer, 8 * FANOUT, FANOUT);
  /** The children whose entry is UNSAVED. Scattered writes leave most pages with only one. */
  unsaved: Map<number, Page> | undefined;
  address = UNSAVED;
  checksum = 0;
  /** Only the tree that is in this epoch may change the page. */
  epoch = 0;
  recentlyUsed = false;
  /** A tree has a newer copy, so this one is not worth caching when it is saved. */
  isSuperseded = false;

  static filledWith(entry: number): Page {
    const page = new Page();
    page.bytes.fill(0);
    page.addresses.fill(entry);
    return page;
  }

  childRef(index: number): PageRef {
    const page = this.unsaved?.get(index);
    if (page) return { address: page.address, checksum: page.checksum, page };
    return { address: this.addresses[index]!, checksum: this.checksums[index]!, page: undefined };
  }

  adopt(index: number, child: Page): void {
    this.unsaved ??= new Map();
    this.unsaved.set(index, child);
    this.addresses[index] = UNSAVED;
  }

  setEntry(index: number, entry: number, checksum: number): void {
    this.addresses[index] = entry;
    this.checksums[index] = checksum;
    this.unsaved?.delete(index);
  }
}

/** What a subtree of only holes, or only allocated zeroes, looks like at any height. */
export const UNIFORM_PAGES: readonly Page[] = [Page.filledWith(HOLE), Page.filledWith(ALLOCATED_ZERO)];
