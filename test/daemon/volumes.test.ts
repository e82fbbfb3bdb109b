import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { assemble } from "../../daemon/volumes/volume-device.js";
import { MemoryDevice } from "../support/memory-device.js";
import { missing } from "../support/tools.js";
import { BLOCK, fill, Rig, refused } from "./rig.js";
import { attach, beside } from "./sets-rig.js";

it("puts every change of a concatenated or striped volume where its layout says, and nowhere else", async () => {
  const change = fc.record({
    verb: fc.constantFrom("write", "zero", "trim"),
    from: fc.nat(95),
    length: fc.nat(96),
  });
  const property = fc.asyncProperty(
    fc.constantFrom(undefined, 4, 16),
    fc.array(change),
    async (stripeBytes, changes) => {
      const lun = new MemoryDevice(200);
      const expected = Buffer.alloc(200, 0xee);
      await lun.write(0, expected);
      const starts = [150, 3, 70];
      const extents = starts.map((offsetBytes) => ({ lun: "a", offsetBytes, lengthBytes: 32 }));
      const volume = assemble({ extents, stripeBytes }, () => lun);
      const width = stripeBytes ?? 32;
      const place = (at: number) =>
        starts[Math.floor(at / width) % 3]! + Math.floor(at / width / 3) * width + (at % width);
      for (const [index, { verb, from, length: wanted }] of changes.entries()) {
        const length = Math.min(wanted, 96 - from);
        const data = Buffer.from(Array.from({ length }, (_, at) => (verb === "write" ? index + at + 1 : 0)));
        await (verb === "write" ? volume.write(from, data) : volume[verb](from, length));
        for (const [at, byte] of data.entries()) expected[place(from + at)] = byte;
      }
      const [onLun, inVolume] = [Buffer.alloc(200), Buffer.alloc(96)];
      await Promise.all([lun.read(0, onLun), volume.read(0, inVolume)]);
      expect(onLun).toEqual(expected);
      expect([...inVolume]).toEqual(Array.from({ length: 96 }, (_, at) => expected[place(at)]));
    },
  );
  await fc.assert(property, { seed: 4 });
});

it("spans LUNs past 4 GiB, with masks, snapshots and past points of its own", async () => {
  const rig = await Rig.start();
  await rig.call("lun.create", { name: "big", size: "10G" });
  await rig.call("volume.create", { name: "v", extents: ["db:8k:4k", "big:5G:4G"] });
  await rig.write("v", 1, 1);
  const { seq } = await rig.call("status");
  await rig.call("snapshot.create", { snapshots: ["v@a"] });
  await rig.write("v", 2, 1);
  await rig.restart();
  expect(await rig.read("big", (5 * 2 ** 30) / BLOCK)).toBe(2);
  expect([await rig.read("v@a", 1), await rig.read(`v@seq:${seq}`, 1)]).toEqual([1, 1]);
  expect(await (await rig.connect("v")).extents(0, 3 * BLOCK)).toMatchObject([
    { hole: true },
    { hole: false },
    { hole: true },
  ]);
  await rig.call("host.add", { name: "near", address: "127.0.0.1" });
  await refused(rig.connect(rig.tcp("v")), "NBD_NO_EXPORT");
  await rig.call("unmask", { name: "v", host: "near" });
  expect(await rig.read(rig.tcp("v"), 1)).toBe(2);
  for (const name of ["big", "v@a"]) await refused(rig.connect(rig.tcp(name)), "NBD_NO_EXPORT");
});

it("shows nothing of what its bytes held before it was made", async () => {
  const rig = await Rig.start();
  await rig.write("db", 1);
  const [{ seq }, before] = [await rig.call("status"), new Date(rig.time).toISOString()];
  rig.time += 1000;
  await rig.write("db", 0);
  await rig.call("volume.create", { name: "v", extents: ["db:0:4k"] });
  for (const point of [`seq:${seq}`, `time:${before}`]) {
    expect(await rig.read(`db@${point}`)).toBe(1);
    await expect(rig.connect(`v@${point}`)).rejects.toThrow(/no past before/);
  }
  expect(await rig.read("v@time:now")).toBe(0);
});

it("refuses layouts that cannot work", async () => {
  const rig = await Rig.start();
  const create = (extents: string[], stripe?: string) =>
    rig.call("volume.create", { name: "v", extents, stripe });
  await refused(create(["db:1M:1"]), "INVALID_PARAMS", /outside its LUN/);
  await refused(create(["db:0:0"]), "INVALID_PARAMS", /empty/);
  await refused(create(["db:0"]), "INVALID_PARAMS", /LUN:OFFSET:LENGTH/);
  await refused(create(["db:0:8k", "db:4k:8k"]), "INVALID_PARAMS", /overlap/);
  await refused(create(["db:0:8k", "db:8k:4k"], "4k"), "INVALID_PARAMS", /one length/);
  await refused(create(["nope:0:8k"]), "LUN_NOT_FOUND");
  await refused(rig.call("volume.create", { name: "db", extents: ["db:0:4k"] }), "LUN_EXISTS");
  await create(["db:0:4k"]);
  await refused(rig.call("volume.create", { name: "w", extents: ["v:0:4k"] }), "WRONG_KIND");
  await attach(rig, "file");
  await rig.call("volume.create", { name: "mixed", extents: ["db:0:4k", "file:0:4k"] });
  await refused(rig.call("snapshot.create", { snapshots: ["mixed@a"] }), "PROVIDER_UNSUPPORTED");
});

it("keeps a read-only volume's bytes from its LUN, an overlapping volume and a revert", async () => {
  const rig = await Rig.start();
  await rig.call("snapshot.create", { snapshots: ["db@old"] });
  await rig.call("volume.create", { name: "v", extents: ["db:4k:8k"] });
  await rig.call("volume.create", { name: "over", extents: ["db:8k:8k"] });
  const [lun, over] = [await rig.connect("db"), await rig.connect("over")];
  await rig.call("mark", { name: "v", readOnly: true });
  for (const change of [
    () => fill(lun, 1, 1),
    () => fill(over, 1),
    () => lun.zero(0, 4097),
    () => lun.trim(12287, 1),
  ])
    await refused(change(), "EPERM");
  await Promise.all([fill(lun, 1), fill(over, 1, 1)]);
  await refused(rig.call("revert", { points: ["db@old"], force: true }), "VOLUME_READ_ONLY");
  await rig.restart();
  await refused(rig.write("db", 1, 1), "EPERM");
  await rig.call("mark", { name: "v", readOnly: false });
  await rig.write("db", 1, 1);
  const volume = await rig.connect("v");
  await rig.call("mark", { name: "db", readOnly: true });
  await refused(fill(volume, 2), "EPERM");
});

it("keeps a LUN from being deleted, shrunk or replaced under its volumes", async () => {
  const rig = await Rig.start();
  await rig.call("snapshot.create", { snapshots: ["db@small"] });
  await rig.call("lun.resize", { name: "db", size: "4M" });
  await rig.call("volume.create", { name: "v", extents: ["db:1M:1M"] });
  await refused(rig.call("lun.delete", { name: "db", force: true }), "LUN_HAS_VOLUMES");
  await refused(rig.call("lun.resize", { name: "db", size: 2 * 2 ** 20 - 1 }), "LUN_HAS_VOLUMES");
  await refused(rig.call("revert", { points: ["db@small"] }), "LUN_HAS_VOLUMES");
  await rig.call("lun.resize", { name: "db", size: "2M" });
  await rig.call("snapshot.create", { snapshots: ["db@fits", "v@a"] });
  await rig.connect("v");
  await refused(rig.call("revert", { points: ["db@fits"] }), "LUN_IN_USE");
  await refused(rig.call("volume.delete", { name: "v", force: true }), "LUN_HAS_SNAPSHOTS");
  await rig.call("snapshot.delete", { snapshot: "v@a" });
  await rig.call("volume.delete", { name: "v", force: true });
  await rig.call("lun.delete", { name: "db" });
});

describe.skipIf(missing("sfdisk"))("volume scan", () => {
  it.each([
    ["gpt", "gpt"],
    ["dos", "mbr"],
  ])("makes each partition of a %s table a volume, once", async (label, scheme) => {
    const rig = await Rig.start();
    const path = beside(rig, "disk.img");
    writeFileSync(path, Buffer.alloc(8 * 2 ** 20));
    execFileSync("sfdisk", ["-q", path], { input: `label: ${label}\n2048,2048\n6144,4096\n` });
    await rig.call("lun.attach", { name: "disk", path });
    expect(await rig.call("volume.scan", { lun: "disk" })).toMatchObject({
      scheme,
      volumes: [
        { name: "disk-part1", created: true, extents: [{ offset: 2 ** 20, length: 2 ** 20 }] },
        { name: "disk-part2", created: true, extents: [{ offset: 3 * 2 ** 20, length: 2 * 2 ** 20 }] },
      ],
    });
    expect((await rig.call("volume.scan", { lun: "disk" })).volumes.map(({ created }) => created)).toEqual([
      false,
      false,
    ]);
    await refused(rig.call("volume.scan", { lun: "db" }), "NO_PARTITION_TABLE");
  });
});

it("starts although --lun names a volume, and says so", async () => {
  const rig = await Rig.start({ luns: [{ name: "v", size: BLOCK }] });
  await rig.call("lun.delete", { name: "v" });
  await rig.call("volume.create", { name: "v", extents: ["db:0:8k"] });
  await rig.restart();
  expect(rig.log).toContain('--lun v is ignored, because volume "v" exists');
  expect((await rig.connect("v")).sizeBytes).toBe(2 * BLOCK);
});
