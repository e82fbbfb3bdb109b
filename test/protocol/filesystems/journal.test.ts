import * as fs from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { openFilesystem } from "../../../protocol/filesystems/index.js";
import { Random } from "../../support/random.js";
import { missing } from "../../support/tools.js";
import {
  debugfs,
  describeTree,
  E2FSPROGS,
  e2fsck,
  extractAll,
  fileContent,
  loadImage,
  makeImage,
  names,
  openImage,
  sourceTree,
} from "./images.js";

const BLOCK = 1024;
const JOURNAL_MAGIC = Buffer.from("c03b3998", "hex");
const filled = (text) => Buffer.alloc(BLOCK, text);

/** An image whose file "data" has six blocks of "0", and the tools to journal changes to it. */
async function setUp(options: string) {
  const image = await makeImage(
    sourceTree({ data: Buffer.alloc(6 * BLOCK, "0"), doomed: "x" }),
    `${options} -b 1024`,
    "4M",
  );
  const blocks = (await debugfs(image, "blocks data")).split("\n").at(-1)!.trim().split(" ");
  let files = 0;
  const fileOf = (...contents: Buffer[]) => {
    const path = `${image}.${files++}`;
    fs.writeFileSync(path, Buffer.concat(contents));
    return path;
  };
  /** The command that journals the blocks which these commands would change. */
  const transactionFor = async (...commands: string[]) => {
    const before = fs.readFileSync(image);
    const changedImage = fileOf(before);
    await debugfs(changedImage, ...commands);
    const after = fs.readFileSync(changedImage);
    const at = (bytes, block) => bytes.subarray(block * BLOCK, (block + 1) * BLOCK);
    const changed = [...Array(before.length / BLOCK).keys()].filter(
      (block) => !at(before, block).equals(at(after, block)),
    );
    return `jw -b ${changed.join(",")} ${fileOf(...changed.map((block) => at(after, block)))}`;
  };
  const journalOffset = async (block) =>
    Number((await debugfs(image, `bmap <8> ${block}`)).split("\n").at(-1)) * BLOCK;
  return { image, blocks, fileOf, transactionFor, journalOffset };
}

async function expectSameAsE2fsck(image: string, tree): Promise<void> {
  await e2fsck(image, "-E", "journal_only");
  const repaired = await openImage(image);
  expect(repaired.journal).toBe("clean");
  expect(describeTree(await extractAll(tree))).toEqual(describeTree(await extractAll(repaired)));
}

describe.skipIf(missing(...E2FSPROGS))("journal replay", () => {
  it.each([
    ["-t ext3", "jo"],
    ["-t ext4 -O ^metadata_csum", "jo"],
    ["-t ext4", "jo -c -v 2"],
    ["-t ext4 -O ^64bit", "jo -c -v 2"],
    ["-t ext4", "jo -c -v 3"],
    ["-t ext4 -O ^64bit", "jo -c -v 3"],
  ])("gives what e2fsck gives for %s with %s", async (options, open) => {
    const { image, blocks, fileOf, transactionFor } = await setUp(options);
    const added = new Random(2).bytes(150 * BLOCK);
    const escaped = Buffer.concat([JOURNAL_MAGIC, filled("e")], BLOCK);
    const transactions = [
      await transactionFor("mkdir new", `write ${fileOf(added)} added`, "rm doomed"),
      `jw -b ${blocks.slice(0, 4)} ${fileOf(filled("1"), filled("1"), filled("1"), escaped)}`,
      `jw -r ${blocks[1]},${blocks[2]}`,
      `jw -b ${blocks[2]} ${fileOf(filled("3"))}`,
      `jw -c -b ${blocks[4]} ${fileOf(filled("uncommitted"))}`,
    ];
    await debugfs(image, ...transactions.flatMap((transaction) => [open, transaction, "jc"]));

    const device = loadImage(image);
    const tree = await openFilesystem(device);
    expect(tree).toMatchObject({ journal: "replayed", notes: ["replayed 4 journal transactions in memory"] });
    expect(await names(tree, "/")).toEqual(["added", "data", "lost+found", "new"]);
    expect((await fileContent(tree, "added")).equals(added)).toBe(true);
    const expected = [filled("1"), filled("0"), filled("3"), escaped, filled("0"), filled("0")];
    expect(await fileContent(tree, "data")).toEqual(Buffer.concat(expected));
    expect(device.bytes.equals(fs.readFileSync(image))).toBe(true);
    await expectSameAsE2fsck(image, tree);
  });

  it("follows a log that wraps around the end of the journal", async () => {
    const { image, blocks, fileOf, journalOffset } = await setUp("-t ext3");
    await debugfs(
      image,
      "jo",
      `jw -b ${blocks.slice(0, 3)} ${fileOf(filled("a"), filled("b"), filled("c"))}`,
      "jc",
    );
    const bytes = fs.readFileSync(image);
    const original = Buffer.from(bytes);
    for (const [index, to] of [1022, 1023, 1, 2, 3].entries()) {
      const from = await journalOffset(index + 1);
      original.copy(bytes, await journalOffset(to), from, from + BLOCK);
    }
    bytes.writeUInt32BE(1022, (await journalOffset(0)) + 0x1c);
    fs.writeFileSync(image, bytes);
    const tree = await openImage(image);
    expect(await fileContent(tree, "data")).toEqual(Buffer.concat([..."abc000"].map(filled)));
    await expectSameAsE2fsck(image, tree);
  });

  it.each([
    ["-t ext4", 6],
    ["-t ext4 -O ^metadata_csum", 5],
  ])("stops at a transaction that fails its checksum in %s, and says so", async (options, damagedBlock) => {
    const { image, blocks, fileOf, journalOffset } = await setUp(options);
    const write = (index) => ["jo -c", `jw -b ${blocks[index]} ${fileOf(filled("1"))}`, "jc"];
    await debugfs(image, ...write(0), ...write(1));
    const device = loadImage(image);
    device.bytes[(await journalOffset(damagedBlock)) + 500] ^= 1;
    const tree = await openFilesystem(device);
    expect(tree).toMatchObject({
      journal: "partly-replayed",
      notes: [expect.stringMatching(/fails its checksum/)],
    });
    expect(await fileContent(tree, "data")).toEqual(Buffer.concat([..."100000"].map(filled)));
  });

  it("never returns a journalled block that fails its checksum", async () => {
    const { image, blocks, fileOf, journalOffset } = await setUp("-t ext4");
    await debugfs(image, "jo -c", `jw -b ${blocks[0]} ${fileOf(filled("1"))}`, "jc");
    const device = loadImage(image);
    device.bytes[await journalOffset(2)] ^= 1;
    await expect(fileContent(await openFilesystem(device), "data")).rejects.toThrow(
      /journal's copy of block/,
    );
  });

  it.each([
    [0x20, "partly-replayed", /fast commits/],
    [0x4000, "not-replayed", /unknown feature 0x4000/],
  ])("says what it left out of a journal with feature %i", async (feature, journal, note) => {
    const { image, blocks, fileOf, journalOffset } = await setUp("-t ext3");
    await debugfs(image, "jo", `jw -b ${blocks[0]} ${fileOf(filled("1"))}`, "jc");
    const device = loadImage(image);
    device.bytes.writeUInt32BE(feature, (await journalOffset(0)) + 0x28);
    expect(await openFilesystem(device)).toMatchObject({ journal, notes: [expect.stringMatching(note)] });
  });

  it("says so when the journal is on another device, or there is none", async () => {
    const { image } = await setUp("-t ext4");
    await debugfs(image, "ssv journal_inum 0", "feature needs_recovery");
    const tree = await openImage(image);
    expect(tree).toMatchObject({
      journal: "not-replayed",
      notes: [expect.stringMatching(/external device/)],
    });
    expect(fs.readdirSync(join(await extractAll(tree)))).toContain("data");

    const plain = await makeImage(undefined, "-t ext2", "1M");
    await debugfs(plain, "dirty");
    expect(await openImage(plain)).toMatchObject({
      journal: "none",
      notes: [expect.stringMatching(/was in use/)],
    });
  });
});
