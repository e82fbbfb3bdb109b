import { readFileSync, renameSync, utimesSync, writeFileSync } from "node:fs";
import { expect, it, onTestFinished, vi } from "vitest";
import { systemImages } from "../../providers/raw/system-images.js";
import { withoutRoot } from "../support/users.js";
import { BLOCK, PATIENT, Rig, refused } from "./rig.js";
import { attach, beside, expectNoRemains, snapshotNames } from "./sets-rig.js";

it("serves a file in place, and leaves it when the LUN is deleted", async () => {
  const rig = await Rig.start();
  const path = await attach(rig, "vm");
  await rig.write("vm", 7, 3);
  expect((await rig.call("lun.list")).luns).toMatchObject([
    { name: "db" },
    { name: "vm", attached: { path } },
  ]);
  await refused(rig.call("lun.attach", { name: "again", path }), "IMAGE_IN_USE");
  await refused(rig.call("lun.attach", { name: "db", path }), "LUN_EXISTS");
  await refused(rig.call("lun.create", { name: "vm", size: 512 }), "LUN_EXISTS");
  await refused(rig.call("lun.resize", { name: "vm", size: 512 }), "WRONG_KIND");
  await rig.call("lun.delete", { name: "vm" });
  expect(readFileSync(path)[3 * BLOCK]).toBe(7);
  await refused(rig.connect("vm"), "NBD_NO_EXPORT");
});

it("keeps an attached LUN's snapshots and marks over a restart", async () => {
  const rig = await Rig.start();
  await attach(rig, "vm");
  await rig.write("vm", 1);
  const { snapshots } = await rig.call("snapshot.create", { snapshots: ["vm@a", "db@a"] });
  expect(snapshots.map(({ provider }) => provider)).toEqual(["copy-before-write", "journal"]);
  await rig.write("vm", 2);
  await rig.call("mark", { name: "vm", readOnly: true });
  await rig.restart();
  expect([await rig.read("vm@a"), await rig.read("vm")]).toEqual([1, 2]);
  await refused(rig.write("vm", 3), "EPERM");
  expect(await snapshotNames(rig)).toEqual(["vm@a", "db@a"]);
  await refused(rig.call("snapshot.create", { snapshots: ["vm@a"] }), "SNAPSHOT_EXISTS");
  await refused(rig.call("lun.delete", { name: "vm" }), "LUN_HAS_SNAPSHOTS");
  for (const snapshot of ["vm@a", "db@a"]) await rig.call("snapshot.delete", { snapshot });
  await expectNoRemains(rig);
});

it("splits off a mirror when the LUN has one", async () => {
  const rig = await Rig.start();
  await attach(rig, "vm");
  const path = beside(rig, "mirror.img");
  await rig.call("mirror.add", { lun: "vm", path });
  await rig.write("vm", 1);
  const { snapshots } = await rig.call("snapshot.create", { snapshots: ["vm@a"] });
  await rig.write("vm", 2);
  expect([snapshots[0]!.provider, readFileSync(path)[0], await rig.read("vm@a")]).toEqual(["mirror", 1, 1]);
  await rig.call("snapshot.delete", { snapshot: "vm@a" });
  await expect.poll(() => readFileSync(path)[0], PATIENT).toBe(2);
  await rig.call("mirror.remove", { lun: "vm", mirror: path });
  expect((await rig.call("lun.show", { name: "vm" })).attached?.mirrors).toEqual([]);
});

it("reopens an offline LUN with its volumes' marks, and trusts its snapshots on request", async () => {
  const rig = await Rig.start();
  const path = await attach(rig, "vm");
  await rig.write("vm", 1);
  await rig.call("snapshot.create", { snapshots: ["vm@a"] });
  await rig.call("volume.create", { name: "head", extents: ["vm:0:4k"] });
  await rig.call("mark", { name: "head", readOnly: true });
  await rig.daemon.close();
  renameSync(path, `${path}.away`);
  await rig.restart();
  await refused(rig.connect("vm"), "NBD_NO_EXPORT", /offline/);
  await refused(rig.call("lun.reopen", { name: "vm" }), "LUN_OFFLINE");
  renameSync(`${path}.away`, path);
  utimesSync(path, 1, 1);
  await rig.call("lun.reopen", { name: "vm" });
  await refused(rig.write("vm", 2), "EPERM");
  await refused(rig.connect("vm@a"), "NBD_NO_EXPORT", /another program/);
  await rig.call("lun.trust", { name: "vm" });
  expect(await rig.read("vm@a")).toBe(1);
});

it("names the unit's settings for a path that it cannot use, but only as a systemd service", async () => {
  const rig = await Rig.start();
  onTestFinished(() => void vi.unstubAllEnvs());
  const fails = (path: string, message: RegExp) =>
    refused(rig.call("lun.attach", { name: "vm", path }), "IMAGE_UNUSABLE", message);
  vi.stubEnv("INVOCATION_ID", "1");
  vi.stubEnv("SYSTEMD_EXEC_PID", `${process.ppid}`);
  await fails("/srv/retrolun-absent/vm.img", /check the path$/);

  vi.stubEnv("SYSTEMD_EXEC_PID", `${process.pid}`);
  await fails("/srv/retrolun-absent/vm.img", /needs ReadWritePaths=\/srv\/retrolun-absent:/);
  await fails("/home/retrolun-absent/vm.img", /ReadWritePaths=.* and ProtectHome=no/);
  await fails("/dev/retrolun-absent", /PrivateDevices=no/);
  await fails("/tmp/retrolun-absent/vm.img", /a \/tmp of its own/);
  const path = beside(rig, "closed.img");
  writeFileSync(path, "x", { mode: 0o400 });
  await refused(
    withoutRoot(() => systemImages.claim(path)),
    "IMAGE_UNUSABLE",
    /may not write.*ReadWritePaths=/,
  );
});
