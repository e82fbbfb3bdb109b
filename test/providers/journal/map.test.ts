import { expect, it } from "vitest";
import { Slicer } from "../../../protocol/tasks.js";
import { Pacer } from "../../../providers/disk/pacer.js";
import { LogRecord, RecordType } from "../../../providers/journal/log/record.js";
import { FANOUT, type Page } from "../../../providers/journal/map/page.js";
import { Root } from "../../../providers/journal/map/root.js";
import { Tree } from "../../../providers/journal/map/tree.js";
import { Rig } from "./rig.js";

function pagesHeldBy(page: Page): number {
  const children = Array.from({ length: FANOUT }, (_, index) => page.childRef(index).page);
  return children.reduce((sum, child) => sum + (child ? pagesHeldBy(child) : 0), 1);
}

it("a map lets go of saved pages even if it changes during every checkpoint", async () => {
  const { pages } = (await Rig.simulated()).store.engine;
  const tree = new Tree(pages, new Root(2), new Pacer());
  for (let leaf = 0; leaf < 100; leaf++) {
    const frozen = tree.freeze();
    await tree.prepare(new LogRecord(RecordType.write, 1, 1, leaf * FANOUT));
    await pages.save(frozen, new Slicer());
  }
  // The top, and the leaves of the last two rounds.
  expect(pagesHeldBy(tree.root.page)).toBe(3);
});
