import * as fs from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { FileDevice } from "../../../protocol/file-device.js";
import { resolvePath } from "../../../protocol/filesystems/browse.js";
import { extractFiles, openFilesystem } from "../../../protocol/filesystems/index.js";
import { MemoryDevice } from "../../support/memory-device.js";
import { scratchDirectory } from "../../support/scratch.js";
import { missing } from "../../support/tools.js";
import {
  debugfs,
  describeTree,
  E2FSPROGS,
  e2fsck,
  extractAll,
  fileContent,
  listAll,
  loadImage,
  makeImage,
  names,
  openImage,
  sourceTree,
  variedTree,
} from "./images.js";

describe.skipIf(missing(...E2FSPROGS))("the ext reader", () => {
  it.each([
    "-t ext2 -r 0 -b 1024",
    "-t ext2 -b 1024 -I 128",
    "-t ext3 -b 2048",
    "-t ext4 -b 1024",
    "-t ext4 -b 4096 -O metadata_csum_seed,large_dir,casefold",
    "-t ext4 -b 65536 -O ^has_journal",
    "-t ext4 -b 65536 -O ^has_journal,^metadata_csum",
    "-t ext4 -b 1024 -O ^64bit,^metadata_csum,^flex_bg,uninit_bg",
    "-t ext4 -b 1024 -O ^metadata_csum,uninit_bg",
    "-t ext4 -b 1024 -I 128",
    "-t ext4 -b 1024 -O bigalloc -C 16384",
    "-t ext4 -b 1024 -O bigalloc,meta_bg,^resize_inode -C 4096",
    "-t ext4 -b 4096 -O inline_data",
  ])("extracts what mke2fs %s stored", async (options) => {
    const source = variedTree();
    const image = await makeImage(source, options);
    // With inline_data, mke2fs loses the hole at the end of a file.
    await debugfs(image, "sif sparse size 3000000");
    const copy = await extractAll(await openImage(image));
    expect(describeTree(copy)).toEqual(describeTree(source));
    expect(fs.statSync(join(copy, "sparse")).blocks * 512).toBeLessThan(1_600_000);
  });

  it.each(["", ",^sparse_super", ",sparse_super2"])(
    "finds inodes in late groups with meta_bg%s",
    async (more) => {
      const files = Object.fromEntries(Array.from({ length: 420 }, (_, index) => [`f${index}`, `${index}`]));
      const options = `-t ext4 -b 1024 -g 256 -N 512 -O meta_bg,^resize_inode,^has_journal${more}`;
      const listed = await listAll(await openImage(await makeImage(sourceTree(files), options)), "/");
      expect(
        listed
          .filter(({ type }) => type === "file")
          .map(({ name, sizeBytes }) => [name, sizeBytes])
          .sort(),
      ).toEqual(
        Object.entries(files)
          .map(([name, content]) => [name, content.length])
          .sort(),
      );
    },
  );

  it.each(["-t ext2 -b 1024", "-t ext4 -b 1024"])(
    "reads past 4 GiB of a sparse file in %s",
    async (options) => {
      const source = sourceTree({ far: "" });
      const file = fs.openSync(join(source, "far"), "r+");
      const offsets = [...Array.from({ length: 400 }, (_, index) => index * 8192), 70 * 2 ** 20, 5 * 2 ** 30];
      for (const offset of offsets) fs.writeSync(file, `at ${offset};`, offset);
      fs.closeSync(file);
      const copy = join(await extractAll(await openImage(await makeImage(source, options))), "far");
      expect(fs.statSync(copy).size).toBe(fs.statSync(join(source, "far")).size);
      expect(fs.statSync(copy).blocks * 512).toBeLessThan(8 * 2 ** 20);
      const device = await FileDevice.open(copy);
      for (const offset of offsets) {
        const bytes = Buffer.alloc(`at ${offset};`.length);
        await device.read(offset, bytes);
        expect(bytes.toString()).toBe(`at ${offset};`);
      }
      await device.close();
    },
  );

  it("reads uninitialised extents as zeroes, whatever their blocks hold", async () => {
    const image = await makeImage(sourceTree({ file: "x".repeat(1024) }), "-t ext4 -b 1024");
    await debugfs(image, "fallocate file 1 9", "sif file size 10240", "zap_block -f file -p 85 5");
    expect(await debugfs(image, "ex file")).toContain("Uninit");
    expect(await fileContent(await openImage(image), "file")).toEqual(Buffer.alloc(10240).fill("x", 0, 1024));
  });

  it.each([
    ["half_md4", 1],
    ["half_md4", 2],
    ["tea", 1],
    ["legacy", 1],
  ])("looks names up through a two-level %s index (hash flags %i)", async (hash, flags) => {
    const all = Array.from(
      { length: 900 },
      (_, index) => `${"ü".repeat(index % 120)}${"n".repeat(index % 7)}${index}`,
    );
    const source = sourceTree(Object.fromEntries(all.map((name) => [`many/${name}`, ""])));
    const image = await makeImage(source, `-t ext4 -b 1024${hash === "tea" ? " -O ^metadata_csum" : ""}`);
    await debugfs(image, `ssv def_hash_version ${hash}`, `ssv flags ${flags}`);
    await e2fsck(image, "-fD");
    expect(await debugfs(image, "htree many")).toContain("Indirect levels: 1");
    const device = loadImage(image);
    const tree = await openFilesystem(device);
    device.readBytes = 0;
    await resolvePath(tree, `/many/${all[777]}`, false);
    expect(device.readBytes).toBeLessThanOrEqual(8 * 1024);
    for (const name of all)
      expect((await resolvePath(tree, `/many/${name}`, false)).name.toString()).toBe(name);
    expect(await names(tree, "/many")).toEqual(all.toSorted());
    await expect(names(tree, "/many/absent")).rejects.toMatchObject({ reason: "FILE_NOT_FOUND" });
  });

  it("lists owners, exact times and link targets, with odd bytes escaped and accepted back", async () => {
    const image = await makeImage(variedTree(), "-t ext4");
    const time = ["sif tiny mtime_lo 5", `sif tiny mtime_extra ${500_000_000 * 4 + 1}`];
    await debugfs(image, "sif tiny uid 70000", "sif tiny gid 80000", ...time);
    const tree = await openImage(image);
    expect(await listAll(tree, "tiny")).toMatchObject([
      { name: "tiny", type: "file", mode: 0o741, uid: 70000, gid: 80000, modifiedMs: (2 ** 32 + 5.5) * 1000 },
    ]);
    expect(await listAll(tree, "/short-link")).toMatchObject([{ type: "symlink", target: "etc/hosts" }]);
    expect(await names(tree, "/")).toContain("caf\\xe9\\x1b\\x0a");
    expect(String(await fileContent(tree, "/caf\\xe9\\x1b\\x0a"))).toBe("odd");
  });

  it("resolves symlinks and dots inside the image only", async () => {
    const source = variedTree();
    fs.symlinkSync("loop", join(source, "loop"));
    const tree = await openImage(await makeImage(source, "-t ext4"));
    expect(String(await fileContent(tree, "/../absolute-link/deep/../../../etc/hosts"))).toContain(
      "127.0.0.1",
    );
    expect(await names(tree, "absolute-link/")).toEqual(["big-again", "deep", "hosts"]);
    await expect(names(tree, "absolute-link/passwd")).rejects.toMatchObject({ reason: "FILE_NOT_FOUND" });
    await expect(names(tree, "loop/")).rejects.toMatchObject({ reason: "SYMLINK_LOOP" });
    await expect(names(tree, "tiny/x")).rejects.toMatchObject({ reason: "NOT_A_DIRECTORY" });
  });

  it("reads only the blocks that a file needs", async () => {
    const device = loadImage(await makeImage(variedTree(), "-t ext4 -b 4096"));
    await fileContent(await openFilesystem(device), "/etc/hosts");
    expect(device.readBytes).toBeLessThan(64 * 1024);
  });

  it.each([
    ["the superblock", async () => 1024 + 0x78],
    ["the descriptor of group 0", async () => 2048 + 0xc],
    [
      "inode",
      async (image) => {
        const [, block, offset] = /block (\d+), offset (\w+)/.exec(await debugfs(image, "imap sparse"))!;
        return Number(block) * 1024 + Number(offset) + 0x10;
      },
    ],
    [
      "extent block",
      async (image) => Number(/ETB0\):(\d+)/.exec(await debugfs(image, "stat sparse"))![1]) * 1024 + 20,
    ],
    ["directory", async (image) => Number((await debugfs(image, "bmap / 0")).split("\n").at(-1)) * 1024 + 33],
  ])("notices a changed bit in %s", async (what, locate) => {
    const image = await makeImage(variedTree(), "-t ext4 -b 1024");
    const device = loadImage(image);
    device.bytes[await locate(image)] ^= 1;
    await expect(openFilesystem(device).then(extractAll)).rejects.toThrow(
      new RegExp(`${what}.*fails its checksum`),
    );
  });

  it("refuses encrypted files, unknown features and a cut image by name", async () => {
    const image = await makeImage(variedTree(), "-t ext4 -O encrypt");
    await debugfs(image, "sif tiny flags 0x80800", "sif etc flags 0x80800");
    const tree = await openImage(image);
    await expect(fileContent(tree, "tiny")).rejects.toThrow(/file .* is encrypted/);
    await expect(names(tree, "etc")).rejects.toThrow(/directory .* is encrypted/);
    const { skipped } = await extractFiles(tree, "/", scratchDirectory(), { keepGoing: true });
    expect(skipped.map(({ path }) => path).sort()).toEqual(["/etc", "/tiny"]);

    const cut = new MemoryDevice(fs.readFileSync(image).subarray(0, 2 ** 20));
    await expect(openFilesystem(cut)).rejects.toThrow(/takes 16777216 bytes, but only 1048576/);
    await debugfs(image, "feature compression FEATURE_I31");
    await expect(openImage(image)).rejects.toThrow(/incompatible feature compression, 0x80000000/);
  });
});
