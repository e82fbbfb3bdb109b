import { readFileSync, writeFileSync } from "node:fs";
import { describe, expect, it } from "vitest";
import { RetrolunError } from "../../../protocol/errors.js";
import { readContent, readLink, resolvePath } from "../../../protocol/filesystems/browse.js";
import { DirectoryGuard } from "../../../protocol/filesystems/file-tree.js";
import { openFilesystem } from "../../../protocol/filesystems/index.js";
import { MemoryDevice } from "../../support/memory-device.js";
import { Random } from "../../support/random.js";
import { missing } from "../../support/tools.js";
import { debugfs, E2FSPROGS, e2fsck, makeImage, openImage, sourceTree, variedTree } from "./images.js";

const ROUNDS = Number(process.env.FUZZ_ROUNDS ?? 250);

/** Notes where metadata lies, and fails any reader that asks for too much. */
class WatchedDevice extends MemoryDevice {
  readonly blockReads = new Set<number>();
  budgetBytes = Number.POSITIVE_INFINITY;

  override read(offset, target) {
    this.budgetBytes -= target.length;
    if (target.length > 2 ** 20 || this.budgetBytes < 0) throw new Error("reads without end");
    if (target.length === 1024) this.blockReads.add(offset);
    return super.read(offset, target);
  }
}

async function readEverything(tree, id, guard = new DirectoryGuard(), depth = 0): Promise<void> {
  const node = await tree.open(id);
  if (node.status.type === "symlink") await readLink(tree, node);
  if (node.status.type === "file") for await (const _ of readContent(tree, node));
  if (node.status.type !== "directory") return;
  guard.enter(node, depth);
  for await (const entry of node.entries()) await readEverything(tree, entry.id, guard, depth + 1);
}

describe.skipIf(missing(...E2FSPROGS))("a corrupt image", () => {
  it.each([
    "-t ext3",
    "-t ext4 -O ^metadata_csum,^uninit_bg,inline_data",
    "-t ext4 -O ^metadata_csum,^uninit_bg,meta_bg,^resize_inode",
    "-t ext4",
  ])("of %s gives a RetrolunError or files, nothing else", async (options) => {
    const source = variedTree();
    const long = "x".repeat(200);
    for (let index = 0; index < 12; index++) writeFileSync(`${source}/etc/${long}${index}`, "");
    const image = await makeImage(source, `${options} -b 1024`, "4M");
    await e2fsck(image, "-fD");
    await debugfs(image, "jo -c", "jw -b 4000,4001 /dev/zero", "jw -r 4001", "jc");
    const device = new WatchedDevice(readFileSync(image));
    const read = async () => {
      device.budgetBytes = 64 * 2 ** 20;
      const tree = await openFilesystem(device);
      await resolvePath(tree, `/absolute-link/${long}7`, true);
      await readEverything(tree, tree.rootId);
    };
    await read();
    const metadata = [...device.blockReads];
    let refused = 0;
    for (let seed = 0; seed < ROUNDS; seed++) {
      const random = new Random(seed);
      const block = random.pick(metadata);
      const original = Buffer.from(device.bytes.subarray(block, block + 1024));
      const reach = random.pick([16, 64, 400, 1024]);
      for (let changes = random.between(1, 6); changes > 0; changes--) {
        const at = block + random.below(reach);
        device.bytes.fill(
          random.pick([0, 1, 0x80, 0xff, random.below(256)]),
          at,
          Math.min(at + random.pick([1, 1, 2, 4]), block + 1024),
        );
      }
      await read().catch((error) => {
        if (!(error instanceof RetrolunError)) throw new Error(`seed ${seed}: ${error.stack}`);
        refused++;
      });
      original.copy(device.bytes, block);
    }
    expect(refused).toBeGreaterThan(ROUNDS / 10);
  });

  it("cannot make gigabytes out of one block named over and over", async () => {
    const image = await makeImage(sourceTree({ bomb: "x" }), "-t ext2 -b 1024", "1M");
    await debugfs(image, "sif bomb block[TIND] 900", "sif bomb size 17000000000");
    writeFileSync(image, readFileSync(image).fill(Buffer.from([0x84, 3, 0, 0]), 900 * 1024, 901 * 1024));
    const tree = await openImage(image);
    await expect(readEverything(tree, tree.rootId)).rejects.toThrow(/more blocks than the filesystem/);
  });
});
