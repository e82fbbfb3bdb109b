import { renameSync, rmSync, truncateSync } from "node:fs";
import { beforeEach, describe, expect, it } from "vitest";
import { missing } from "../../../support/tools.js";
import { changesOf, MIB, sampleDisk, Workshop } from "../workshop.js";

const SUBFORMATS = [
  "monolithicSparse",
  "monolithicFlat",
  "twoGbMaxExtentSparse",
  "twoGbMaxExtentFlat",
  "streamOptimized",
];

const descriptor = (...lines) =>
  [
    "# Disk DescriptorFile",
    "version=1",
    "CID=1",
    "parentCID=ffffffff",
    'createType="custom"',
    ...lines,
    "",
  ].join("\n");

describe.skipIf(missing("qemu-img", "qemu-io"))("reading VMDK", () => {
  let shop;
  beforeEach(() => {
    shop = new Workshop();
    shop.write("disk.raw", sampleDisk(2 * MIB + 1536));
  });

  it.each(SUBFORMATS)("reads %s", async (subformat) => {
    shop.img(`convert -O vmdk -o subformat=${subformat} disk.raw a.vmdk`);
    renameSync(shop.path("a.vmdk"), shop.path("renamed.VMDK"));
    await shop.expectLayers("renamed.VMDK", ["disk.raw"]);
  });

  it.each(["twoGbMaxExtentSparse", "twoGbMaxExtentFlat"])(
    "reads across the extents of %s",
    async (subformat) => {
      shop.img(`create -f vmdk -o subformat=${subformat} a.vmdk 5G`);
      shop.io("a.vmdk", "write -P 1 2047M 2M", "write -P 2 4097M 1k");
      await shop.expectLayers("a.vmdk", ["a.vmdk"]);
    },
  );

  function makeChain() {
    shop.img("convert -O vmdk disk.raw base.vmdk");
    shop.img("create -f vmdk -o zeroed_grain=on -b base.vmdk -F vmdk middle.vmdk");
    shop.io("middle.vmdk", "write -P 1 70k 1k", "write -z 1M 512k");
    shop.img("create -f vmdk -o subformat=twoGbMaxExtentSparse -b middle.vmdk -F vmdk top.vmdk");
    shop.io("top.vmdk", "write -P 2 1100k 100k");
  }

  it("follows a chain with zeroed grains", async () => {
    makeChain();
    const layers = await shop.expectLayers("top.vmdk", ["base.vmdk", "middle.vmdk", "top.vmdk"]);
    expect(await changesOf(layers[1])).toEqual([
      [65536, 65536, false],
      [MIB, MIB / 2, true],
    ]);
  });

  it("finds a parent beside the image when the hint is another machine's path", async () => {
    makeChain();
    shop.write("top.vmdk", shop.read("top.vmdk").toString().replace("middle.vmdk", "C:\\VMs\\middle.vmdk"));
    expect((await shop.open("top.vmdk")).layers.map(({ name }) => name)).toEqual(["base", "middle", "top"]);
  });

  it("refuses a changed parent, a missing one, and an extent alone", async () => {
    makeChain();
    shop.io("base.vmdk", "write 0 512");
    await shop.expectRefusal("top.vmdk", "IMAGE_CID_MISMATCH", "base.vmdk");
    rmSync(shop.path("base.vmdk"));
    await shop.expectRefusal("top.vmdk", "IMAGE_MISSING", "base.vmdk");
    await shop.expectRefusal("top-s001.vmdk", "IMAGE_NO_DESCRIPTOR", "extent");
  });

  it.each([
    ["monolithicSparse", "a.vmdk"],
    ["streamOptimized", "a.vmdk"],
    ["monolithicFlat", "a-flat.vmdk"],
  ])("refuses a cut %s", async (subformat, file) => {
    shop.img(`convert -O vmdk -o subformat=${subformat} disk.raw a.vmdk`);
    truncateSync(shop.path(file), 150_000);
    await shop.expectRefusal("a.vmdk", "IMAGE_TRUNCATED", file);
  });
});

describe("VMDK descriptors", () => {
  let shop;
  beforeEach(() => {
    shop = new Workshop();
    shop.write("é€ =.bin", Buffer.concat([Buffer.alloc(512, 1), Buffer.alloc(512, 2)]));
  });
  const text = descriptor('RDONLY 1 FLAT "é€ =.bin" 1', "RW 1 ZERO", 'RW 1 VMFS "é€ =.bin"');
  const legacy = (content) => Buffer.from(content.replaceAll("€", "\x80"), "latin1");

  it.each([
    ["plain UTF-8", text],
    ["CRLF", text.replaceAll("\n", "\r\n")],
    ["a BOM", `\ufeff${text}encoding="windows-1252"`],
    ["UTF-16", Buffer.from(`\ufeff${text}`, "utf16le")],
    ["declared windows-1252", legacy(`${text}encoding="windows-1252"`)],
    ["undeclared windows-1252", legacy(text)],
    ["lower case, spaces and padding", `${text.toLowerCase().replace("cid=", " cid = ")}\0\0`],
  ])("reads %s", async (_, content) => {
    shop.write("a.vmdk", content);
    const [{ device }] = (await shop.open("a.vmdk")).layers;
    const disk = Buffer.alloc(device.sizeBytes, 9);
    await device.read(0, disk);
    expect(disk).toEqual(Buffer.concat([2, 0, 1].map((byte) => Buffer.alloc(512, byte))));
  });

  it.each([
    ["IMAGE_UNSUPPORTED", "SESPARSE", 'RW 1 SESPARSE "x"'],
    ["IMAGE_UNSUPPORTED", "NOACCESS", 'NOACCESS 1 FLAT "x" 0'],
    ["IMAGE_UNSUPPORTED", "klingon", 'encoding="klingon"'],
    ["IMAGE_ENCRYPTED", "encrypted", 'encryption.keySafe = "vmware:key"'],
    ["IMAGE_CORRUPT", "RW -1 \\u001b", "RW -1 \x1b"],
    ["IMAGE_CORRUPT", "no extent", ""],
    ["IMAGE_CORRUPT", "names no parent", "parentCID=12"],
    ["IMAGE_LIMIT", "1 PiB", `RW ${"9".repeat(400)} ZERO`],
    ["IMAGE_LIMIT", "1 MiB", "#".repeat(MIB)],
    ["IMAGE_MISSING", "gone", 'RW 1 FLAT "gone" 0'],
    ["IMAGE_LOOP", "loops", 'RW 1 ZERO\nparentCID=1\nparentFileNameHint="a.vmdk"'],
  ])("refuses with %s: %s", async (reason, words, line) => {
    shop.write("a.vmdk", descriptor(line));
    await shop.expectRefusal("a.vmdk", reason, words);
  });
});
