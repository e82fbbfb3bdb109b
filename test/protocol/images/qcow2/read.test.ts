import { truncateSync } from "node:fs";
import { beforeEach, describe, expect, it } from "vitest";
import { missing } from "../../../support/tools.js";
import { changesOf, MIB, sampleDisk, Workshop } from "../workshop.js";

describe.skipIf(missing("qemu-img", "qemu-io"))("reading qcow2", () => {
  let shop;
  beforeEach(() => {
    shop = new Workshop();
    shop.write("disk.raw", sampleDisk(3 * MIB + 1536));
  });

  it.each([
    "-o compat=0.10",
    "-o compat=0.10 -c",
    "-o cluster_size=512",
    "-o cluster_size=512 -c",
    "-o cluster_size=2M",
    "-o cluster_size=2M -c",
    "-o compression_type=zstd -c",
    "-o compression_type=zstd,cluster_size=1k -c",
    "-o compression_type=zstd,cluster_size=2M -c",
    "-o extended_l2=on",
    "-o extended_l2=on,cluster_size=16k -c",
    "-o preallocation=metadata,lazy_refcounts=on,refcount_bits=1",
    "-o data_file=data",
    "-o data_file=data,data_file_raw=on",
  ])("reads an image made with %s", async (options) => {
    shop.img(`convert -f raw -O qcow2 ${options} disk.raw a.qcow2`);
    await shop.expectLayers("a.qcow2", ["disk.raw"]);
  });

  it.each(["compat=0.10", "cluster_size=4k", "extended_l2=on"])(
    "follows a chain that shrinks, grows and zeroes (%s)",
    async (options) => {
      shop.img(`create -f qcow2 -o ${options} -b disk.raw -F raw short.qcow2 1000k`);
      shop.io("short.qcow2", "write -P 1 5k 3k", "write -z 128k 200k", "write -z 400k 2k");
      shop.img(`create -f qcow2 -o ${options} -b short.qcow2 -F qcow2 top.qcow2 5M`);
      shop.io(
        "top.qcow2",
        "write -P 2 4M 70k",
        "write -P 3 512k 128k",
        "write -z 512k 64k",
        "write -c -P 4 2M 64k",
      );
      const layers = await shop.expectLayers("top.qcow2", ["disk.raw", "short.qcow2", "top.qcow2"]);
      expect(layers.map(({ name }) => name)).toEqual(["disk", "short", "top"]);
    },
  );

  it.each(["compat=0.10", "compat=1.1", "extended_l2=on"])(
    "makes layers of internal snapshots (%s)",
    async (options) => {
      shop.img(`create -f qcow2 -o ${options} -b disk.raw -F raw a.qcow2`);
      const steps = [
        ["first try", () => shop.io("a.qcow2", "write -c -P 1 0 64k", "write -P 2 1M 300k")],
        ["é/2", () => shop.io("a.qcow2", "write -P 3 1100k 1k", "write -P 4 2M 64k", "write -z 0 64k")],
        ["First try", () => shop.img("snapshot -a 1 a.qcow2")],
      ];
      for (const [index, [name, change]] of steps.entries()) {
        change();
        shop.img("snapshot -c", name, "a.qcow2");
        shop.img(`convert a.qcow2 ${index}.raw`);
      }
      if (options !== "compat=0.10") shop.img("resize a.qcow2 6M");
      shop.io("a.qcow2", "write -P 5 3000k 1k");
      const layers = await shop.expectLayers("a.qcow2", ["disk.raw", "0.raw", "1.raw", "2.raw", "a.qcow2"]);
      expect(layers.map(({ name }) => name)).toEqual(["disk", "first-try", "e-2", "First-try-4", "a"]);
    },
  );

  it("lists only what changed in a 64 TiB image", async () => {
    shop.img("create -f qcow2 a.qcow2 64T");
    shop.io("a.qcow2", "write -P 1 0 1M", "write -P 2 63T 128k");
    shop.img("snapshot -c s a.qcow2");
    shop.io("a.qcow2", "write -z 64k 64k", "write -P 3 5T 1");
    const { layers } = await shop.open("a.qcow2");
    expect(await changesOf(layers[0])).toEqual([
      [0, MIB, false],
      [63 * 2 ** 40, 131072, false],
    ]);
    expect(await changesOf(layers[1])).toEqual([
      [65536, 65536, true],
      [5 * 2 ** 40, 65536, false],
    ]);
    const bytes = Buffer.alloc(2);
    await layers[1].device.read(63 * 2 ** 40 - 1, bytes);
    expect([...bytes]).toEqual([0, 2]);
    expect(() => layers[1].device.write(0, bytes)).toThrow("read-only");
  });

  const l2Position = (bytes) => bytes.readUInt32BE(bytes.readUInt32BE(44) + 4);
  it.each([
    ["IMAGE_ENCRYPTED", "encrypted", (bytes) => bytes.writeUInt32BE(2, 32)],
    ["IMAGE_UNSUPPORTED", "qcow version 4", (bytes) => bytes.writeUInt32BE(4, 4)],
    ["IMAGE_UNSUPPORTED", "feature 63", (bytes) => bytes.writeUInt8(0x80, 72)],
    ["IMAGE_UNSUPPORTED", "compression type 2", (bytes) => bytes.writeUInt8(2, 104)],
    ["IMAGE_CORRUPT", "no qcow2 header", (bytes) => bytes.fill(0, 0, 4)],
    ["IMAGE_CORRUPT", "marked", (bytes) => bytes.writeUInt8(2, 79)],
    ["IMAGE_CORRUPT", "cluster size", (bytes) => bytes.writeUInt32BE(31, 20)],
    ["IMAGE_CORRUPT", "too small", (bytes) => bytes.writeUInt32BE(1, 24)],
    ["IMAGE_CORRUPT", "L2 entry", (bytes) => bytes.writeUInt32BE(0x50200, l2Position(bytes) + 4)],
    ["IMAGE_LIMIT", "1 PiB", (bytes) => bytes.fill(0xff, 24, 32)],
    ["IMAGE_LIMIT", "L1 table", (bytes) => bytes.fill(0xff, 36, 40)],
    ["IMAGE_LIMIT", "layers", (bytes) => bytes.fill(0xff, 60, 64)],
  ])("refuses with %s: %s", async (reason, words, damage) => {
    shop.img("convert -O qcow2 disk.raw a.qcow2");
    shop.edit("a.qcow2", damage);
    await shop.expectRefusal("a.qcow2", reason, words);
  });

  it.each(["-q", "-c"])("refuses a cut file (%s)", async (option) => {
    shop.img(`convert -O qcow2 ${option} disk.raw a.qcow2`);
    for (const length of [500_000, 200_000, 50, 0]) {
      truncateSync(shop.path("a.qcow2"), length);
      await shop.expectRefusal("a.qcow2", "IMAGE_TRUNCATED", "cut short");
    }
  });

  it("reads an image that was not closed cleanly", async () => {
    shop.img("convert -O qcow2 disk.raw a.qcow2");
    shop.edit("a.qcow2", (bytes) => bytes.writeUInt8(1, 79));
    await shop.expectLayers("a.qcow2", ["disk.raw"]);
  });
});
