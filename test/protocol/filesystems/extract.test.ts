import * as fs from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { extractFiles, openFilesystem } from "../../../protocol/filesystems/index.js";
import { scratchDirectory } from "../../support/scratch.js";
import { missing } from "../../support/tools.js";
import { debugfs, E2FSPROGS, loadImage, makeImage, openImage, sourceTree, variedTree } from "./images.js";

/** A filesystem without checksums in which one name's bytes are replaced. */
async function withForgedName(source: string, name: string, forged: string) {
  const device = loadImage(await makeImage(source, "-t ext2", "1M"));
  const at = device.bytes.indexOf(name);
  device.bytes[at - 2] = device.bytes.write(forged, at);
  return openFilesystem(device);
}

describe.skipIf(missing(...E2FSPROGS))("extractFiles", () => {
  it("copies to a new name or into a directory, and replaces only when asked", async () => {
    const tree = await openImage(await makeImage(variedTree(), "-t ext4"));
    const out = scratchDirectory();
    const result = await extractFiles(tree, "/etc/", out);
    expect(result).toMatchObject({
      destination: join(out, "etc"),
      files: 3,
      directories: 3,
      copiedBytes: 705_021,
    });
    await expect(extractFiles(tree, "/etc", out, { overwrite: true })).rejects.toThrow(/already exists/);

    await extractFiles(tree, "/short-link", join(out, "name"));
    expect(fs.readlinkSync(join(out, "name"))).toBe("etc/hosts");
    await expect(extractFiles(tree, "/tiny", join(out, "name"))).rejects.toThrow(/already exists/);
    await extractFiles(tree, "/tiny", join(out, "name"), { overwrite: true });
    expect(fs.readFileSync(join(out, "name"), "utf8")).toBe("tiny");
    expect(fs.readFileSync(join(out, "etc/hosts"), "utf8")).toContain("localhost");
    await expect(extractFiles(tree, "/tiny", join(out, "no/such"))).rejects.toMatchObject({
      reason: "CANNOT_WRITE",
    });
  });

  it("puts the root's entries into an existing directory, all or none", async () => {
    const tree = await openImage(await makeImage(sourceTree({ a: "1", "z/b": "2" }), "-t ext2", "1M"));
    const out = sourceTree({ z: "mine" });
    await expect(extractFiles(tree, "/", out)).rejects.toMatchObject({ reason: "DESTINATION_EXISTS" });
    expect(fs.readdirSync(out)).toEqual(["z"]);
    fs.renameSync(join(out, "z"), join(out, "mine"));
    await extractFiles(tree, "/", out);
    expect(fs.readdirSync(out)).toEqual(["a", "lost+found", "mine", "z"]);
    expect(fs.statSync(out).mode & 0o777).toBe(0o700);
  });

  it("drops setuid, skips special files and keeps times before 1970", async () => {
    const image = await makeImage(sourceTree({ su: "x" }), "-t ext4", "4M");
    await debugfs(image, "sif su mode 0106755", "sif su mtime @-1000", "mknod disk b 8 0", "mknod pipe p");
    const tree = await openImage(image);
    const out = scratchDirectory();
    expect((await extractFiles(tree, "/", out)).skipped).toEqual([
      { path: "/disk", cause: "it is a block-device" },
      { path: "/pipe", cause: "it is a fifo" },
    ]);
    expect(fs.readdirSync(out)).toEqual(["lost+found", "su"]);
    expect(fs.statSync(join(out, "su"))).toMatchObject({ mode: 0o100755, mtimeMs: -1_000_000 });
    await expect(extractFiles(tree, "/disk", out)).rejects.toMatchObject({ reason: "SPECIAL_FILE" });
  });

  it.each(["../../escaped", "a/b", "/absolute", "nul\0", ""])("refuses the name %j", async (forged) => {
    const tree = await withForgedName(
      sourceTree({ "placeholder-name": "x", good: "y" }),
      "placeholder-name",
      forged,
    );
    const out = scratchDirectory();
    await expect(extractFiles(tree, "/", join(out, "copy"))).rejects.toThrow(/not a possible name/);
    expect(fs.readdirSync(out)).toEqual([]);
    expect(await extractFiles(tree, "/", join(out, "copy"), { keepGoing: true })).toMatchObject({
      skippedCount: 1,
    });
    expect(fs.readdirSync(out, { recursive: true }).sort()).toEqual(["copy", "copy/good", "copy/lost+found"]);
  });

  it.each(["second-name", "second-name/file"])(
    "does not write through a symlink named like %s",
    async (path) => {
      const outside = scratchDirectory();
      const source = sourceTree({ [path]: "x" });
      fs.symlinkSync(path.includes("/") ? outside : join(outside, "file"), join(source, "first"));
      const tree = await withForgedName(source, "second-name", "first");
      await expect(extractFiles(tree, "/", scratchDirectory())).rejects.toMatchObject({
        reason: "DUPLICATE_NAME",
      });
      await extractFiles(tree, "/", scratchDirectory(), { keepGoing: true });
      expect(fs.readdirSync(outside)).toEqual([]);
    },
  );

  it("refuses a directory loop", async () => {
    const image = await makeImage(sourceTree({ "a/b/c": "x" }), "-t ext2", "1M");
    await debugfs(image, "link /a /a/b/up");
    await expect(extractFiles(await openImage(image), "/", scratchDirectory())).rejects.toThrow(
      /linked twice/,
    );
  });

  it("leaves nothing when it is stopped", async () => {
    const tree = await openImage(await makeImage(variedTree(), "-t ext4"));
    const out = scratchDirectory();
    const stop = new AbortController();
    const onProgress = ({ copiedBytes }) => {
      expect(fs.existsSync(join(out, "copy"))).toBe(false);
      if (copiedBytes > 0) stop.abort();
    };
    const extraction = extractFiles(tree, "/", join(out, "copy"), { signal: stop.signal, onProgress });
    await expect(extraction).rejects.toMatchObject({ name: "AbortError" });
    expect(fs.readdirSync(out)).toEqual([]);
  });
});
