import { expect, test, vi } from "vitest";
import { systemError } from "../../support/simulated-disk.js";
import { attachSimulated, contentOf, copyContent, IMAGE, openSimulated, takeCopy } from "./rig.js";

const MIB = 2 ** 20;
const mirrorsOf = (rig) => rig.attachments.lun("a").mirrors;
const untilInSync = (rig) =>
  vi.waitUntil(() => mirrorsOf(rig)[0].state === "in sync", { interval: 1, timeout: 30_000 });

async function expectRightCopy(rig) {
  const copy = await takeCopy(rig.mirror);
  expect((await copyContent(rig.mirror, copy)).equals(await contentOf(rig.device))).toBe(true);
  return copy;
}

test("a sync shows progress and ends although writes never stop", async () => {
  const rig = await attachSimulated(6 * MIB);
  await rig.mirror.beginPrepare("s", [{ lun: "a", name: "s" }]);
  let isReady = false;
  const ready = rig.mirror.endPrepare("s").finally(() => (isReady = true));
  const seen = [];
  while (!isReady) {
    seen.push(rig.mirror.progress("s").doneBytes);
    for (let count = 0; count < 20; count++)
      await rig.device.write(rig.random.below(5 * MIB), rig.random.bytes(5000));
    await new Promise(setImmediate);
  }
  await ready;
  expect(seen).toEqual(seen.toSorted((a, b) => a - b));
  expect(new Set(seen).size).toBeGreaterThan(2);
  rig.mirror.commit("s");
  await rig.mirror.postCommit("s");
  expect((await copyContent(rig.mirror, { setId: "s", lun: "a" })).equals(rig.disk.contents(IMAGE))).toBe(
    true,
  );
});

test.each([
  ["no restart", async (rig) => rig, 2 * 4096],
  [
    "a clean restart",
    (rig) => rig.attachments.close().then(() => openSimulated(rig.disk.reboot())),
    2 * 4096,
  ],
  ["a crash", (rig) => openSimulated(rig.disk.reboot()), MIB],
])("what is copied again after %s", async (_, restart, expectedBytes) => {
  let rig = await attachSimulated(MIB);
  const copy = await expectRightCopy(rig);
  for (const offset of [100, MIB - 1]) await rig.device.write(offset, Buffer.from("x"));
  rig = await restart(rig);
  await rig.mirror.freeLun(copy);
  await untilInSync(rig);
  expect(mirrorsOf(rig)).toMatchObject([{ doneBytes: expectedBytes, totalBytes: expectedBytes }]);
  await expectRightCopy(rig);
});

test("it is chosen only for a LUN with a spare mirror, and keeps at most one of its own making", async () => {
  const rig = await attachSimulated(8192);
  const isChosen = () => rig.mirror.supports(["a"], false);
  expect([await isChosen(), await rig.mirror.supports(["a"], true)]).toEqual([false, true]);
  const copies = [await takeCopy(rig.mirror), await takeCopy(rig.mirror)];
  expect(await isChosen()).toBe(false);
  await expect(rig.attachments.removeMirror("a", mirrorsOf(rig)[0].id)).rejects.toMatchObject({
    reason: "MIRROR_IN_USE",
  });
  for (const copy of copies) await rig.mirror.freeLun(copy);
  expect([await isChosen(), mirrorsOf(rig).length]).toEqual([true, 1]);
  await rig.attachments.removeMirror("a", mirrorsOf(rig)[0].id);
  expect(rig.disk.paths().filter((path) => path.endsWith(".mirror"))).toEqual([]);
});

test("a failing mirror fails its set and no write, and recovers for the next", async () => {
  const rig = await attachSimulated(8192);
  await rig.attachments.addMirror("a", "/mirrors/m");
  await rig.mirror.beginPrepare("s", [{ lun: "a", name: "s" }]);
  await rig.mirror.endPrepare("s");
  rig.disk.beforeStep = ({ path }) => {
    if (path === "/mirrors/m") throw systemError("EIO", path);
  };
  await rig.device.write(0, Buffer.from("x"));
  expect(() => rig.mirror.commit("s")).toThrow(/the mirror \/mirrors\/m failed/);
  expect([mirrorsOf(rig)[0].state, rig.warnings.length]).toEqual(["failed", 1]);
  rig.disk.beforeStep = undefined;
  await rig.mirror.abort("s");
  await expectRightCopy(rig);
});

test("a split mirror is readable, and is left alone, when the original is gone", async () => {
  const { disk, mirror, attachments, device } = await attachSimulated(8192);
  await attachments.addMirror("a", "/mirrors/m");
  const [copy, content] = [await takeCopy(mirror), await contentOf(device)];
  await disk.remove(IMAGE);
  const rig = await openSimulated(disk.afterKill());
  expect(rig.attachments.lun("a").state).toBe("offline");
  expect((await copyContent(rig.mirror, copy)).equals(content)).toBe(true);
  await rig.mirror.freeLun(copy);
  await rig.attachments.close();
  expect(rig.disk.contents("/mirrors/m").equals(content)).toBe(true);
});
