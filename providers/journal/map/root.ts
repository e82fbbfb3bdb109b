import { BLOCK_BYTES } from "../log/segment.js";
import { BLOCKS_AT_HEIGHT, HOLE, Page, type PageRef, UNSAVED } from "./page.js";

export type SavedRoot = readonly [height: number, address: number, checksum: number];

export function heightFor(sizeBytes: number): number {
  const height = BLOCKS_AT_HEIGHT.findIndex((blocks) => blocks * BLOCK_BYTES >= sizeBytes);
  return Math.max(1, height);
}

/** The top of a map. Once frozen its content never changes; saving only swaps the page for its address. */
export class Root {
  constructor(
    readonly height: number,
    public address: number = HOLE,
    public checksum: number = 0,
    public page: Page | undefined = undefined,
  ) {}

  static of(height: number, page: Page): Root {
    return new Root(height, UNSAVED, 0, page);
  }

  static from(root: Root | SavedRoot): Root {
    return root instanceof Root ? root : new Root(...root);
  }

  /** The same content under a top that is at least this high. */
  raisedTo(height: number): Root {
    if (height <= this.height) return this;
    if (this.address === HOLE) return new Root(height);
    const top = Page.filledWith(HOLE);
    if (this.page) top.adopt(0, this.page);
    else top.setEntry(0, this.address, this.checksum);
    return Root.of(this.height + 1, top).raisedTo(height);
  }

  /** The top page may have been saved already as part of another map. */
  ref(): PageRef {
    const { address, checksum } = this.page ?? this;
    return { address, checksum, page: this.page };
  }

  toJSON(): SavedRoot {
    if (this.page) throw new Error("a map must be saved before its root is stored");
    return [this.height, this.address, this.checksum];
  }
}
