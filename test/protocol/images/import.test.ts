import { mkdirSync, readdirSync, renameSync, symlinkSync, truncateSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { beforeEach, describe, expect, it, onTestFinished, vi } from "vitest";
import { missing } from "../../support/tools.js";
import { changesOf, MIB, sampleDisk, Workshop } from "./workshop.js";

describe.skipIf(missing("qemu-img", "qemu-io"))("openImage", () => {
  let shop;
  beforeEach(() => {
    shop = new Workshop();
    shop.write("secret.raw", sampleDisk(MIB));
    mkdirSync(shop.path("vm"));
  });
  const overlay = (name, backing, format = "raw") =>
    shop.img(`create -f qcow2 -u -b ${backing} -F ${format} ${name} 1M`);

  it("keeps the tail of a raw file", async () => {
    shop.write("odd.img", "seven b");
    const { format, layers } = await shop.open("odd.img");
    expect([format, await changesOf(layers[0])]).toEqual(["raw", [[0, 7, false]]]);
  });

  it("skips a raw file's holes with qemu-img, and reads them without", async () => {
    truncateSync(shop.path("secret.raw"), 2 ** 38);
    const [layer] = (await shop.open("secret.raw")).layers;
    expect(await changesOf(layer)).toEqual([[0, MIB, false]]);
    vi.stubEnv("PATH", shop.directory);
    onTestFinished(() => vi.unstubAllEnvs());
    expect(await changesOf(layer)).toEqual([[0, 2 ** 38, false]]);
  });

  it("knows a self-contained image by its content", async () => {
    for (const format of ["qcow2", "vmdk"]) {
      shop.img(`convert -O ${format} secret.raw cloud.img`);
      expect((await shop.open("cloud.img")).format).toBe(format);
    }
  });

  it("never takes a raw disk's content as a pointer", async () => {
    overlay("guest.img", "secret.raw");
    await shop.expectRefusal("guest.img", "IMAGE_FORMAT_UNKNOWN", "--format");
    expect((await shop.open("guest.img", { format: "qcow2" })).layers).toHaveLength(2);
    expect((await shop.open("guest.img", { format: "raw" })).layers).toHaveLength(1);
    renameSync(shop.path("guest.img"), shop.path("guest.raw"));
    expect((await shop.open("guest.raw")).format).toBe("raw");
    renameSync(shop.path("guest.raw"), shop.path("guest.qcow2"));
    overlay("top.qcow2", "guest.qcow2", "raw");
    expect((await shop.open("top.qcow2")).layers.map(({ name }) => name)).toEqual(["guest", "top"]);
    shop.img("create -f vmdk -o subformat=monolithicFlat flat.img 1M");
    await shop.expectRefusal("flat.img", "IMAGE_FORMAT_UNKNOWN", "--format");
  });

  it("finds the format of a backing file that old images do not state", async () => {
    shop.img("convert -O qcow2 secret.raw base.qcow2");
    overlay("top.qcow2", "base.qcow2", "qcow2");
    shop.edit("top.qcow2", (bytes) => bytes.writeUInt8(1, bytes.indexOf("e2792aca", 0, "hex")));
    await shop.expectLayers("top.qcow2", ["secret.raw", "secret.raw"]);
  });

  it("leaves the image's folder only when allowed", async () => {
    symlinkSync("../secret.raw", shop.path("vm/link"));
    shop.write("vm-sibling", shop.read("secret.raw"));
    for (const backing of ["../secret.raw", shop.path("secret.raw"), "link", "../vm-sibling"]) {
      overlay("vm/a.qcow2", backing);
      await shop.expectRefusal("vm/a.qcow2", "IMAGE_OUTSIDE_FOLDER", "--allow-outside");
    }
    await shop.expectLayers("vm/a.qcow2", ["secret.raw", "secret.raw"], { allowOutside: true });
    shop.write("vm/a.vmdk", 'createType="monolithicFlat"\nRW 1 FLAT "link" 0');
    await shop.expectRefusal("vm/a.vmdk", "IMAGE_OUTSIDE_FOLDER", "extent");
    shop.img(`create -f qcow2 -o data_file=${shop.path("data")} vm/data.qcow2 1M`);
    await shop.expectRefusal("vm/data.qcow2", "IMAGE_OUTSIDE_FOLDER", "data file");
  });

  it("resolves a name against the image that holds it", async () => {
    overlay("vm/middle.qcow2", "../secret.raw");
    overlay("top.qcow2", "vm/middle.qcow2", "qcow2");
    await shop.expectLayers("top.qcow2", ["secret.raw", "secret.raw", "secret.raw"]);
  });

  it("refuses loops, missing parents and URLs, and closes its files", async () => {
    const openFiles = readdirSync("/proc/self/fd").length;
    overlay("a.qcow2", "b.qcow2", "qcow2");
    await shop.expectRefusal("a.qcow2", "IMAGE_MISSING", "b.qcow2");
    overlay("b.qcow2", "./a.qcow2", "qcow2");
    await shop.expectRefusal("a.qcow2", "IMAGE_LOOP", "loops");
    overlay("c.qcow2", `nbd:unix:${shop.path("none.sock")}`);
    await shop.expectRefusal("c.qcow2", "IMAGE_UNSUPPORTED", "URL", { allowOutside: true });
    await shop.expectRefusal("nothing", "IMAGE_MISSING", "does not exist");
    await shop.expectRefusal("vm", "NOT_A_FILE", "not a file");
    expect(readdirSync("/proc/self/fd").length).toBeLessThanOrEqual(openFiles);
  });

  it("names formats that it cannot read", async () => {
    for (const [format, words] of Object.entries({
      vdi: "VDI",
      vpc: "VHD",
      qed: "QED",
      qcow: "qcow version 1",
    })) {
      shop.img(`create -f ${format} other.img 1M`);
      await shop.expectRefusal("other.img", "IMAGE_UNSUPPORTED", words);
    }
    shop.write("disk.gz", gzipSync("disk"));
    await shop.expectRefusal("disk.gz", "IMAGE_UNSUPPORTED", "gzip");
  });
});
