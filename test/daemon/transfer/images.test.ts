import { randomBytes } from "node:crypto";
import { mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { execa } from "execa";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import { ControlClient } from "../../../protocol/control/index.js";
import { missing } from "../../support/tools.js";
import { refused } from "../rig.js";
import { desk, MIB } from "./commands.js";

async function imageDesk() {
  const at = await desk();
  const qemu = (...args: string[]) => execa("qemu-img", args, { cwd: at.folder });
  return {
    ...at,
    qemu,
    make: (line: string) => qemu(...line.split(" ")),
    io: (file: string, ...commands: string[]) =>
      execa("qemu-io", [...commands.flatMap((each) => ["-c", each]), file], { cwd: at.folder }),
    async same(file: string, point: string) {
      const { stdout } = await qemu("compare", "-F", "raw", file, at.rig.local(point));
      expect(stdout).toBe("Images are identical.");
    },
  };
}

describe.skipIf(missing("qemu-img", "qemu-io"))("image import", () => {
  it.each([
    ["raw", "size=4M"],
    ["qcow2", "compat=0.10", "-c"],
    ["qcow2", "cluster_size=512"],
    ["qcow2", "cluster_size=2M,compression_type=zstd", "-c"],
    ["vmdk", "subformat=monolithicFlat"],
    ["vmdk", "subformat=twoGbMaxExtentFlat"],
    ["vmdk", "subformat=streamOptimized"],
  ])("reads %s with %s", async (format, options, ...flags) => {
    const { qemu, json, path, same } = await imageDesk();
    const data = Buffer.alloc(4 * MIB).fill("text", 3 * MIB + 512);
    writeFileSync(path("source"), data.fill(randomBytes(1000), 0, MIB));
    await qemu("convert", ...flags, "-O", format, "-o", options, "source", `vm.${format}`);
    await json("image", "import", path(`vm.${format}`), "vm");
    await same(`vm.${format}`, "vm");
  });

  it.each([
    ["qcow2", "compat=1.1"],
    ["qcow2", "extended_l2=on"],
    ["vmdk", "subformat=monolithicSparse"],
    ["vmdk", "subformat=twoGbMaxExtentSparse"],
  ])("makes snapshots of a growing %s chain with %s", async (format, options) => {
    const { make, io, json, path, same, expectLuns } = await imageDesk();
    const [a, b, c] = ["a", "b", "c"].map((name) => `${name}.${format}`) as [string, string, string];
    await make(`create -f ${format} -o ${options} ${a} 2M`);
    await io(a, "write -P 1 0 1536k");
    await make(`create -f ${format} -o ${options} -b ${a} -F ${format} ${b} 4M`);
    await io(b, "write -z 64k 128k", "write -P 2 3M 5k");
    await make(`create -f ${format} -o ${options} -b ${b} -F ${format} ${c}`);
    await io(c, "write -P 3 1k 2k");
    expect(await json("image", "import", path(c), "vm")).toEqual({
      name: "vm",
      size: 4 * MIB,
      snapshots: ["a", "b"],
    });
    await Promise.all([same(a, "vm@a"), same(b, "vm@b"), same(c, "vm")]);
    await expectLuns("db", "vm");
  });

  it.each([
    ["reads long stretches itself", false, [true, true]],
    ["is sent the stretches of a file that it cannot open", true, [false, false]],
  ])("to a daemon that %s", async (_, isOutOfReach, answers) => {
    const { rig, make, io, json, path, same } = await imageDesk();
    const { staging } = rig.daemon.services.transfers;
    const realFill = staging.fill.bind(staging);
    const fill = vi
      .spyOn(staging, "fill")
      .mockImplementation((name, stretch, owner) =>
        realFill(name, isOutOfReach ? { ...stretch, path: path("elsewhere") } : stretch, owner),
      );
    writeFileSync(path("a.raw"), randomBytes(24 * MIB).fill(0, 2 * MIB, 3 * MIB));
    await make("create -f qcow2 -b a.raw -F raw b.qcow2");
    await io("b.qcow2", "write -P 1 23M 5k", "write -P 2 1M 18M", "write -P 0 5M 1M", "write -P 3 960k 64k");
    await json("image", "import", path("b.qcow2"), "vm");
    await Promise.all([same("a.raw", "vm@a"), same("b.qcow2", "vm")]);
    expect(await Promise.all(fill.mock.results.map(({ value }) => value))).toEqual(answers);
    const extents = await rig.daemon.services.store.device("vm").extents(2 * MIB, 5 * MIB);
    expect(extents.map(({ lengthBytes, hole }) => [lengthBytes / MIB, hole])).toEqual([
      [3, false],
      [1, true],
      [1, false],
    ]);
  });

  it("makes snapshots of internal ones, which outlast a restart", async () => {
    const { rig, make, io, json, path, same } = await imageDesk();
    await make("create -f qcow2 vm.qcow2 2M");
    await io("vm.qcow2", "write -P 1 0 1M");
    await make("snapshot -c first vm.qcow2");
    await io("vm.qcow2", "write -P 2 64k 4k", "write -z 512k 64k");
    await make("convert -l first vm.qcow2 first.raw");
    await json("image", "import", path("vm.qcow2"), "vm", "--keep", "1h");
    await rig.restart();
    await rig.call("gc");
    await Promise.all([same("first.raw", "vm@first"), same("vm.qcow2", "vm")]);
    expect(await rig.call("lun.show", { name: "vm" })).toMatchObject({ keep: "1h" });
  });

  it("reads an NBD URI", async () => {
    const { rig, json, put, content } = await desk();
    await put("db", 5000, randomBytes(9000));
    await rig.call("host.add", { name: "near", address: "127.0.0.1/32" });
    await rig.call("unmask", { name: "db", host: "near" });
    await json("image", "import", rig.tcp("db"), "copy");
    expect((await content("copy")).equals(await content("db"))).toBe(true);
  });

  it("refuses bad qcow2 images by name, and leaves no LUN", async () => {
    const { make, io, fails, json, path, expectLuns } = await imageDesk();
    const refuses = (file: string, message: RegExp) => fails(message, "image", "import", path(file), "vm");
    await make("create -f qcow2 good.qcow2 4M");
    await io("good.qcow2", "write -P 1 0 4M");
    const good = readFileSync(path("good.qcow2"));
    writeFileSync(path("cut.qcow2"), good.subarray(0, 3 * MIB));
    await refuses("cut.qcow2", /cut|past the end/);
    writeFileSync(path("corrupt.qcow2"), Buffer.from(good).fill(99, 23, 24));
    await refuses("corrupt.qcow2", /corrupt/);
    writeFileSync(path("future.qcow2"), Buffer.from(good).fill(0x80, 78, 79));
    await refuses("future.qcow2", /feature/);
    writeFileSync(path("secret.qcow2"), Buffer.from(good).fill(2, 35, 36));
    await refuses("secret.qcow2", /encrypt/);
    await make("create -f qcow2 -u -b gone.qcow2 -F qcow2 orphan.qcow2 4M");
    await refuses("orphan.qcow2", /gone\.qcow2/);
    await make("create -f qcow2 -u -b orphan.qcow2 -F qcow2 gone.qcow2 4M");
    await refuses("orphan.qcow2", /loops/);
    mkdirSync(path("inner"));
    await make("create -f qcow2 -b ../good.qcow2 -F qcow2 inner/top.qcow2");
    await refuses("inner/top.qcow2", /--allow-outside/);
    await fails(/already exists/, "image", "import", path("good.qcow2"), "db");
    await expectLuns("db");
    await json("image", "import", path("inner/top.qcow2"), "vm", "--allow-outside");
  });

  it("refuses a VMDK with a changed parent or an extent outside its folder", async () => {
    const { make, io, fails, path, expectLuns } = await imageDesk();
    await make("create -f vmdk a.vmdk 1M");
    await make("create -f vmdk -b a.vmdk -F vmdk b.vmdk");
    await io("a.vmdk", "write 0 4k");
    await fails(/CID mismatch/, "image", "import", path("b.vmdk"), "vm");
    await make("create -f vmdk -o subformat=monolithicFlat c.vmdk 1M");
    mkdirSync(path("inner"));
    writeFileSync(path("inner/c.vmdk"), readFileSync(path("c.vmdk"), "utf8").replace("c-flat", "../c-flat"));
    await fails(/--allow-outside/, "image", "import", path("inner/c.vmdk"), "vm");
    await expectLuns("db");
  });

  it("never follows a header in a raw file", async () => {
    const { make, json, fails, path, content } = await imageDesk();
    writeFileSync(path("private"), randomBytes(65536));
    await make("create -f qcow2 -b private -F raw disk.img");
    await fails(/may be a raw disk/, "image", "import", path("disk.img"), "vm");
    await json("image", "import", path("disk.img"), "vm", "--format", "RAW");
    expect((await content("vm")).equals(readFileSync(path("disk.img")))).toBe(true);
  });

  it("reads descriptors with CRLF, a BOM or windows-1252", async () => {
    const { make, json, path, content } = await imageDesk();
    await make("create -f vmdk -o subformat=monolithicFlat a.vmdk 64k");
    const data = randomBytes(65536);
    rmSync(path("a-flat.vmdk"));
    writeFileSync(path("café.vmdk"), data);
    const text = readFileSync(path("a.vmdk"), "utf8").replace("a-flat", "café").replaceAll("\n", "\r\n");
    for (const [name, bytes] of Object.entries({ bom: `\ufeff${text}`, ansi: Buffer.from(text, "latin1") })) {
      writeFileSync(path("a.vmdk"), bytes);
      await json("image", "import", path("a.vmdk"), name);
      expect((await content(name)).equals(data)).toBe(true);
    }
  });
});

describe.skipIf(missing("qemu-img"))("image export", () => {
  it.each(["qcow2", "vmdk"])("writes a %s chain that QEMU accepts, and reads it back", async (format) => {
    const { rig, json, put, path, qemu, same } = await imageDesk();
    await put("db", 0, randomBytes(MIB));
    await rig.call("snapshot.create", { snapshots: ["db@a"] });
    await rig.call("lun.resize", { name: "db", size: "3M" });
    await put("db", 2 * MIB + 7, randomBytes(5000));
    await (await rig.connect("db")).trim(65536, 200_000);
    await rig.call("snapshot.create", { snapshots: ["db@b"] });
    await rig.call("lun.resize", { name: "db", size: "512k", force: true });
    await put("db", 100, randomBytes(100));
    const { paths } = await json("image", "export", "db", path(`out.${format}`), "--chain");
    expect(paths).toEqual(["out.a", "out.b", "out"].map((stem) => path(`${stem}.${format}`)));
    expect(statSync(paths[1]).size).toBeLessThan(statSync(paths[0]).size / 2);
    await json("image", "import", paths[2], "back");
    for (const [index, point] of ["@a", "@b", ""].entries()) {
      await Promise.all([
        qemu("check", paths[index]),
        same(paths[index], `db${point}`),
        same(paths[index], `back${point}`),
      ]);
    }
    expect((await json("image", "export", "db@b", path(`b.${format}`), "--chain")).paths).toHaveLength(2);
  });

  it("writes flat images, and replaces a file only on request", async () => {
    const { json, fails, put, path, qemu, same, folder } = await imageDesk();
    await put("db", 70_000, randomBytes(100_000));
    await json("image", "export", "db", path("a.IMG"));
    await json("image", "export", "db", path("s.vmdk"), "--format", "vmdk-stream");
    await Promise.all([same("a.IMG", "db"), same("s.vmdk", "db"), qemu("check", "s.vmdk")]);
    await fails(/exists/, "image", "export", "db", path("a.IMG"));
    await fails(/cannot hold a chain|--format/, "image", "export", "db", path("a.what"));
    await json("image", "export", "db", path("a.IMG"), "--overwrite");
    expect(readdirSync(folder).sort()).toEqual(["a.IMG", "s.vmdk"]);
  });

  it("keeps the tail of a size that is no multiple of 512", async () => {
    const { json, path, make } = await imageDesk();
    const data = randomBytes(70_001);
    writeFileSync(path("odd.raw"), data);
    await json("image", "import", path("odd.raw"), "odd");
    await json("image", "export", "odd", path("out.raw"));
    expect(readFileSync(path("out.raw")).equals(data)).toBe(true);
    await json("image", "export", "odd", path("out.qcow2"));
    await make("compare odd.raw out.qcow2");
  });
});

describe("what a transfer holds", () => {
  it("is filled only from the file that the caller means, and within its size", async () => {
    const { rig, path, content } = await desk();
    const client = await ControlClient.connect({ data: rig.data });
    onTestFinished(() => client.close());
    const data = randomBytes(MIB);
    writeFileSync(path("source"), data);
    await execa("mkfifo", [path("fifo")]);
    const { dev, ino, ctimeNs } = statSync(path("source"), { bigint: true });
    const staged = await client.call("staging.create", { name: "new", size: MIB });
    const stretch = {
      path: path("source"),
      identity: `${dev}:${ino}:${ctimeNs}`,
      position: 7,
      offset: 0,
      length: 9,
    };
    const fill = (changes) => client.call("staging.fill", { ...staged, ...stretch, ...changes });
    expect(await fill({ identity: `${dev}:${ino}:0` })).toEqual({ filled: false });
    expect(await fill({ path: path("fifo") })).toEqual({ filled: false });
    await refused(fill({ offset: MIB }), "INVALID_PARAMS");
    await expect(fill({ position: MIB })).rejects.toThrow(/ends early/);
    await refused(rig.call("staging.fill", { ...staged, ...stretch }), "TRANSFER_NOT_FOUND");
    const filling = fill({ offset: 100 });
    await refused(client.call("staging.finish", staged), "INVALID_PARAMS");
    expect(await filling).toEqual({ filled: true });
    await client.call("staging.finish", staged);
    expect((await content("new")).equals(Buffer.alloc(MIB).fill(data.subarray(7, 16), 100, 109))).toBe(true);
  });

  it("stays at one moment without history, unlisted, until its connection ends", async () => {
    const { rig, expectLuns } = await desk();
    await rig.call("lun.set", { name: "db", keep: 0 });
    await rig.write("db", 1);
    const client = await ControlClient.connect({ data: rig.data });
    onTestFinished(() => client.close());
    const held = (await client.call("source.open", { points: ["db"] })).sources[0]!;
    const staged = await client.call("staging.create", { name: "new", size: MIB });
    await client.call("staging.snapshot", { ...staged, snapshot: "a", size: MIB });
    await rig.write("db", 2);
    await rig.call("gc");
    expect(await rig.read(held.export)).toBe(1);
    expect(rig.daemon.services.namespace.targets().map(({ name }) => name)).toEqual(["db"]);
    await refused(rig.call("staging.finish", staged), "TRANSFER_NOT_FOUND");
    await rig.call("lun.create", { name: "new", size: MIB });
    await refused(client.call("staging.finish", staged), "LUN_EXISTS");
    const reader = await rig.connect(held.export);
    await client.close();
    await reader.closed;
    await expectLuns("db", "new");
  });
});
