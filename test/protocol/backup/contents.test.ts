import { readFileSync } from "node:fs";
import { describe, expect, it } from "vitest";
import { openFilesystem } from "../../../protocol/filesystems/index.js";
import { missing } from "../../support/tools.js";
import {
  debugfs,
  describeTree,
  E2FSPROGS,
  extractAll,
  fileContent,
  listAll,
  loadImage,
  makeImage,
  partitionedDisk,
  sourceTree,
  variedTree,
} from "../filesystems/images.js";
import { member, newRepository } from "./fixtures.js";

describe.skipIf(missing(...E2FSPROGS, "sfdisk"))("files in a backup", () => {
  it.each([undefined, {}])("are those of its filesystem (table of contents: %j)", async (contents) => {
    const source = variedTree();
    const device = loadImage(await makeImage(source, "-t ext4 -b 1024", "4M"));
    const { repository } = await newRepository();
    await repository.create([member(device.bytes, { contents })]);
    await repository.prune({ maxUnusedPercent: 0 });
    const tree = await repository.openFiles();
    expect(await listAll(tree, "/")).toEqual(await listAll(await openFilesystem(device), "/"));
    expect(describeTree(await extractAll(tree))).toEqual(describeTree(source));
  });

  it("come from a large table without a read of the filesystem's metadata", async () => {
    const files = Object.fromEntries(
      Array.from({ length: 600 }, (_, index) => [`d/${index}`, `file ${index}`]),
    );
    const image = await makeImage(sourceTree({ ...files, secret: "x" }), "-t ext4 -b 1024 -O encrypt", "4M");
    await debugfs(image, "sif secret flags 0x80800", "jo", "jw -b 4000 /dev/zero", "jc");
    const { repository } = await newRepository();
    const { warnings } = await repository.create([member(readFileSync(image), { contents: {} })]);
    expect(warnings).toEqual(["db: replayed 1 journal transaction in memory"]);
    const tree = await repository.openFiles();
    const reads = [];
    const read = tree.device.read.bind(tree.device);
    tree.device.read = (offset, target) => {
      reads.push(target.length);
      return read(offset, target);
    };
    expect(await listAll(tree, "/d")).toHaveLength(600);
    expect(String(await fileContent(tree, "/d/599"))).toBe("file 599");
    expect(reads).toEqual([8]);
    await expect(fileContent(tree, "secret")).rejects.toMatchObject({ reason: "FILE_ENCRYPTED" });
  });

  it("come from the table only for the partition that it covers", async () => {
    const ext = async (file) => readFileSync(await makeImage(sourceTree({ file }), "-t ext2", "1M"));
    const disk = await partitionedDisk(await ext("one"), await ext("two"));
    const { repository } = await newRepository();
    await repository.create([member(disk.bytes, { contents: { partition: "part2" } })]);
    for (const [partition, expected] of [
      [undefined, "two"],
      [2, "two"],
      [1, "one"],
    ]) {
      expect(String(await fileContent(await repository.openFiles({}, { partition }), "file"))).toBe(expected);
    }
  });

  it("are not needed for the backup to be made", async () => {
    const { repository } = await newRepository();
    const { backup, warnings } = await repository.create([
      member(Buffer.alloc(9999, "XFSB"), { contents: {} }),
    ]);
    expect(backup.members[0]!.hasContents).toBe(false);
    expect(warnings).toEqual([expect.stringMatching(/db has no table of contents: .*XFS/)]);
  });
});
