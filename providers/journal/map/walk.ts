import type { Completion } from "../../../protocol/block-device.js";
import type { Slicer } from "../../../protocol/tasks.js";
import { Pacer } from "../../disk/pacer.js";
import { isDamage } from "../errors.js";
import { BLOCKS_AT_HEIGHT, FANOUT, HOLE, type Page, type PageRef, UNIFORM_PAGES, UNSAVED } from "./page.js";
import type { Pages } from "./pages.js";
import type { Root } from "./root.js";

export interface MapVisitor {
  /** Whether to go into a subtree. `others` are what the other maps have in its place. */
  enter(ref: PageRef, others: readonly PageRef[], firstBlock: number, blockCount: number): boolean;
  leaf(page: Page, others: readonly Page[], firstBlock: number): Completion;
  /** If given, a page that cannot be read is reported here and does not end the walk. */
  unreadable?(ref: PageRef, firstBlock: number, blockCount: number): void;
}

/** Walks maps in block order, passing over every subtree that they share with certain others. */
export class MapWalker {
  readonly pacer = new Pacer();

  constructor(
    private readonly pages: Pick<Pages, "peek">,
    private readonly slicer: Slicer,
  ) {}

  /** The cost follows how much `root` differs from the nearest of `others`, not its size. */
  async walk(root: Root, others: readonly Root[], visitor: MapVisitor): Promise<void> {
    const height = Math.max(root.height, ...others.map((other) => other.height));
    const [top, ...otherTops] = [root, ...others].map((each) => each.raisedTo(height).ref());
    if (otherTops.some((other) => isSame(top!, other))) return;
    if (visitor.enter(top!, otherTops, 0, BLOCKS_AT_HEIGHT[height]!)) {
      await this.visit(top!, otherTops, height, 0, visitor);
    }
  }

  private async visit(
    ref: PageRef,
    otherRefs: readonly PageRef[],
    height: number,
    firstBlock: number,
    visitor: MapVisitor,
  ): Promise<void> {
    await this.slicer.pause();
    const page = await this.load(ref, visitor);
    if (!page) return visitor.unreadable!(ref, firstBlock, BLOCKS_AT_HEIGHT[height]!);
    const others: Page[] = [];
    for (const other of otherRefs) others.push((await this.load(other, visitor)) ?? UNIFORM_PAGES[HOLE]!);
    if (height === 1) return visitor.leaf(page, others, firstBlock);
    const childBlocks = BLOCKS_AT_HEIGHT[height - 1]!;
    for (let index = 0; index < FANOUT; index++) {
      if (page.addresses[index] !== UNSAVED && !differs(page, others, index)) continue;
      const child = page.childRef(index);
      const otherChildren = others.map((other) => other.childRef(index));
      if (otherChildren.some((other) => isSame(child, other))) continue;
      const childBlock = firstBlock + index * childBlocks;
      if (visitor.enter(child, otherChildren, childBlock, childBlocks)) {
        await this.visit(child, otherChildren, height - 1, childBlock, visitor);
      }
    }
  }

  private async load(ref: PageRef, visitor: MapVisitor): Promise<Page | undefined> {
    try {
      return await this.pages.peek(ref, this.pacer);
    } catch (error) {
      if (visitor.unreadable && isDamage(error)) return undefined;
      throw error;
    }
  }
}

/** Whether none of the others has this entry. Equal addresses mean equal content. */
export function differs(page: Page, others: readonly Page[], index: number): boolean {
  const entry = page.addresses[index];
  for (const other of others) if (other.addresses[index] === entry) return false;
  return true;
}

function isSame(one: PageRef, other: PageRef): boolean {
  return one.address === other.address && (one.address !== UNSAVED || one.page === other.page);
}
