import { randomBytes, randomInt } from "node:crypto";
import { readFileSync, renameSync, writeFileSync } from "node:fs";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import { readCatalog } from "../../../protocol/backup/catalog.js";
import { DirectoryStorage } from "../../../protocol/backup/index.js";
import { MemberDevice } from "../../../protocol/backup/member-device.js";
import { PackReader } from "../../../protocol/backup/pack-reader.js";
import { FileDevice } from "../../../protocol/file-device.js";
import { BLOCK, PATIENT } from "../rig.js";
import { desk, MIB } from "./commands.js";

const SIZE = 8 * MIB;

async function withAttached() {
  const at = await desk();
  const data = randomBytes(SIZE);
  writeFileSync(at.path("vm.img"), data);
  await at.rig.call("lun.attach", { name: "vm", path: at.path("vm.img") });
  const repo = at.path("repo");
  async function restored(...flags: string[]) {
    await at.json("backup", "restore", repo, "--to-file", at.path("out.raw"), "--overwrite", ...flags);
    return readFileSync(at.path("out.raw"));
  }
  return { ...at, data, repo, restored };
}

/** The first backup without its appended old blocks. */
async function bulkCopy(repo: string) {
  const storage = new DirectoryStorage(repo);
  const member = (await readCatalog(storage)).manifests[0]!.members[0]!;
  const bulk = Buffer.alloc(SIZE);
  await new MemberDevice(new PackReader(storage), { ...member, appended: undefined }).read(0, bulk);
  return bulk;
}

describe("an outboard copy", () => {
  it.each([[[]], [["--appended"]]])("equals the LUN at its start under random writes %j", async (flags) => {
    const { rig, json, content, snapshots, data, repo, restored } = await withAttached();
    const writer = await rig.connect("vm");
    const storm = () =>
      Promise.all(
        Array.from({ length: 32 }, () => writer.write(randomInt(SIZE - BLOCK), randomBytes(BLOCK))),
      );
    // Writes land before and during every read of the file, however fast or slow the machine is.
    const { read } = FileDevice.prototype;
    const spy = vi.spyOn(FileDevice.prototype, "read").mockImplementation(async function (
      this: FileDevice,
      ...args
    ) {
      await storm();
      await Promise.all([storm(), read.apply(this, args)]);
    });
    onTestFinished(() => spy.mockRestore());
    const { members } = await json("backup", "create", "vm", repo, "--outboard", ...flags);
    spy.mockRestore();
    expect(rig.log).not.toMatch(/opened "_transfer/);
    expect(members[0].appended).toBe(flags.length > 0);
    expect((await content("vm")).equals(data)).toBe(false);
    expect((await restored()).equals(data)).toBe(true);
    await expect.poll(() => snapshots("vm"), PATIENT).toEqual([]);
    if (flags.length === 0) return;
    expect((await bulkCopy(repo)).equals(data)).toBe(false);
    expect((await json("backup", "integrate", repo)).integrated).toHaveLength(1);
    expect((await bulkCopy(repo)).equals(data)).toBe(true);
  });

  it("is refused for a journal LUN, and for a path that has come to mean another file", async () => {
    const { fails, path, repo } = await withAttached();
    await fails(/attached LUNs/, "backup", "create", "db", repo, "--outboard");
    renameSync(path("vm.img"), path("moved.img"));
    writeFileSync(path("vm.img"), Buffer.alloc(SIZE));
    await fails(/no longer what "vm" serves/, "backup", "create", "vm", repo, "--outboard");
  });
});

describe("attached LUNs and volumes", () => {
  it("are backed up as one set with journal LUNs, and exported, leaving no snapshots of theirs", async () => {
    const { rig, json, put, content, path, snapshots, data, repo, restored } = await withAttached();
    await rig.call("lun.create", { name: "wal", size: "1M" });
    await put("wal", 0, randomBytes(MIB));
    await rig.call("volume.create", { name: "vol", extents: ["wal:512k:256k", "wal:0:64k"] });
    await json("backup", "create", "vm", "vol", "db", repo);
    await put("vol", 5000, randomBytes(100));
    const { members } = await json("backup", "create", "vm", "vol", "db", repo);
    expect(members[2].parent).toBeDefined();
    expect((await restored("--member", "vm")).equals(data)).toBe(true);
    expect((await restored("--member", "vol")).equals(await content("vol"))).toBe(true);
    await expect.poll(() => [...snapshots("vm"), ...snapshots("vol")], PATIENT).toEqual([]);
    for (const name of ["vm", "vol"]) {
      await rig.call("snapshot.create", { snapshots: [`${name}@a`] });
      await put(name, 70_000, randomBytes(100));
      await json("image", "export", name, path(`${name}.qcow2`), "--chain");
      await json("image", "import", path(`${name}.qcow2`), `${name}2`);
      for (const point of ["", "@a"])
        expect((await content(`${name}2${point}`)).equals(await content(name + point))).toBe(true);
    }
  });
});
