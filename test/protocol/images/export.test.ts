import { readdirSync, statSync, truncateSync } from "node:fs";
import { basename } from "node:path";
import { beforeEach, describe, expect, it } from "vitest";
import { exportChain, exportImage } from "../../../protocol/images/index.js";
import { MemoryDevice } from "../../support/memory-device.js";
import { Random } from "../../support/random.js";
import { missing } from "../../support/tools.js";
import { MIB, sampleDisk, Workshop } from "./workshop.js";

/** Layers of varying sizes, with unaligned writes and zeroed ranges. */
function history(random) {
  const layers = [{ name: "s0", device: new MemoryDevice(random.bytes(2 * MIB)) }];
  for (const [index, size] of [2 * MIB, MIB + 77, 3 * MIB + 1, 3 * MIB + 1].entries()) {
    const bytes = Buffer.concat([layers.at(-1).device.bytes], size);
    const changes = [];
    for (let offsetBytes = random.below(200_000); offsetBytes < size - 400_000; ) {
      const change = { offsetBytes, lengthBytes: random.pick([1, 4096, 200_000]), zero: random.chance(0.4) };
      (change.zero ? Buffer.alloc(change.lengthBytes) : random.bytes(change.lengthBytes)).copy(
        bytes,
        offsetBytes,
      );
      changes.push(change);
      offsetBytes += change.lengthBytes + random.pick([0, 100, 500_000]);
    }
    layers.push({ name: `s${index + 1}`, device: new MemoryDevice(bytes), changes });
  }
  return layers;
}

describe.skipIf(missing("qemu-img", "qemu-io"))("exporting", () => {
  let shop;
  beforeEach(() => {
    shop = new Workshop();
  });

  function expectImage(path, bytes) {
    shop.write("expected.raw", bytes);
    shop.img("check", path);
    shop.img("compare -f raw expected.raw", path);
    expect(JSON.parse(shop.img("info --output=json", path))["virtual-size"]).toBe(
      Math.ceil(bytes.length / 512) * 512,
    );
  }

  it("writes a sparse raw file of the exact size", async () => {
    const disk = sampleDisk(8 * MIB + 5).fill(0, 0, 6 * MIB);
    await exportImage(new MemoryDevice(disk), shop.path("a.img"));
    expect(shop.read("a.img").equals(disk)).toBe(true);
    expect(statSync(shop.path("a.img")).blocks * 512).toBeLessThan(3 * MIB);
  });

  describe.each([
    ["qcow2", "a.qcow2"],
    ["vmdk", "a.vmdk"],
    ["vmdk-stream", "a.vmdk"],
  ])("%s", (format, name) => {
    it.each([
      ["an odd size", () => sampleDisk(5 * MIB + 77)],
      ["zeroes", () => Buffer.alloc(MIB)],
      ["one byte", () => Buffer.of(7)],
    ])("holds %s", async (_, make) => {
      await exportImage(new MemoryDevice(make()), shop.path(name), { format });
      expectImage(shop.path(name), make());
      await shop.expectLayers(name, ["expected.raw"]);
    });

    it("holds data spread over many tables", async () => {
      shop.img("create -f qcow2 source.qcow2 9G");
      shop.io("source.qcow2", "write -P 1 31M 2M", "write -P 2 511M 2M", "write -P 3 8G 1k");
      await exportImage((await shop.open("source.qcow2")).layers[0].device, shop.path(name), { format });
      shop.img("check", name);
      shop.img("compare source.qcow2", name);
      expect(statSync(shop.path(name)).size).toBeLessThan(8 * MIB);
    });
  });

  it.each([
    ["qcow2", 1],
    ["qcow2", 2],
    ["vmdk", 3],
    ["vmdk", 4],
  ])("writes a %s chain that QEMU reads and can write to (seed %i)", async (format, seed) => {
    const layers = history(new Random(seed));
    const { paths } = await exportChain(layers, shop.path(`d:é b.${format}`));
    expect(basename(paths[1])).toBe(`d:é b.s1.${format}`);
    for (const [index, path] of paths.entries()) expectImage(path, layers[index].device.bytes);
    const imported = await shop.expectLayers(basename(paths[4]), paths);
    expect(imported.slice(0, -1).map(({ name }) => name)).toEqual(["s0", "s1", "s2", "s3"]);
    shop.io(paths[4], "write -P 9 2900k 100k");
    expectImage(paths[4], layers[4].device.bytes.fill(9, 2900 * 1024, 3000 * 1024));
  });

  it("stores only the changes of an upper layer", async () => {
    const base = new MemoryDevice(new Random(1).bytes(8 * MIB));
    const device = new MemoryDevice(Buffer.from(base.bytes).fill(0, MIB));
    const changes = [{ offsetBytes: MIB, lengthBytes: 7 * MIB, zero: true }];
    await exportChain(
      [
        { name: "../x", device: base },
        { name: "now", device, changes },
      ],
      shop.path("a.qcow2"),
    );
    expect(readdirSync(shop.directory)).toEqual(["a.qcow2", "a.x.qcow2"]);
    expect(statSync(shop.path("a.qcow2")).size).toBeLessThan(MIB / 2);
    expectImage(shop.path("a.qcow2"), device.bytes);
  });

  it("leaves nothing when it fails or is interrupted", async () => {
    const layers = history(new Random(1));
    const controller = new AbortController();
    const onProgress = (_, index) => index === 2 && controller.abort(new Error("stop"));
    const { signal } = controller;
    await expect(exportChain(layers, shop.path("a.vmdk"), { signal, onProgress })).rejects.toThrow("stop");
    layers[3].device.read = () => Promise.reject(new Error("gone"));
    await expect(exportChain(layers, shop.path("a.qcow2"))).rejects.toThrow("gone");
    expect(readdirSync(shop.directory)).toEqual([]);
  });

  it("refuses what a format cannot hold", async () => {
    const layers = history(new Random(1));
    const { device } = layers[0];
    const refused = (exporting, reason) => expect(exporting).rejects.toMatchObject({ reason });
    await refused(exportChain(layers, shop.path("a.raw")), "IMAGE_NO_CHAIN");
    await refused(exportImage(device, shop.path("a.vdi")), "IMAGE_FORMAT_UNKNOWN");
    await refused(exportImage(device, shop.path('a".vmdk')), "IMAGE_BAD_NAME");
    await refused(exportImage({ sizeBytes: 2 ** 41 + 1 }, shop.path("a.vmdk")), "IMAGE_LIMIT");
    shop.write("a.s2.qcow2", "mine");
    await refused(exportChain(layers, shop.path("a.qcow2")), "FILE_EXISTS");
    expect(readdirSync(shop.directory)).toEqual(["a.s2.qcow2"]);
  });

  it("notices that one of its streams was cut", async () => {
    await exportImage(new MemoryDevice(sampleDisk(MIB)), shop.path("a.vmdk"), { format: "vmdk-stream" });
    truncateSync(shop.path("a.vmdk"), shop.read("a.vmdk").length - 512);
    await shop.expectRefusal("a.vmdk", "IMAGE_TRUNCATED", "footer");
  });
});
