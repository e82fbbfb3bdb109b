import { expect, test } from "vitest";
import { systemError } from "../../support/simulated-disk.js";
import { attachSimulated, contentOf, IMAGE, takeCopy } from "./rig.js";

test("waiting flushes share a sync, and a flush with nothing new needs none", async () => {
  const { device, disk } = await attachSimulated(65_536);
  let syncs = 0;
  disk.beforeStep = ({ kind }) => (syncs += Number(kind === "sync"));
  await device.write(0, Buffer.from("x"));
  await Promise.all(Array.from({ length: 50 }, () => device.flush()));
  expect(syncs).toBeLessThanOrEqual(2);
  expect(device.flush()).toBeUndefined();
});

test("after a failed sync, flushes, writes and snapshots fail, and reads go on", async () => {
  const { device, disk, attachments, cbw } = await attachSimulated(65_536);
  await device.write(0, Buffer.from("x"));
  disk.beforeStep = () => {
    disk.beforeStep = undefined;
    throw systemError("EIO");
  };
  const flushes = await Promise.allSettled([device.flush(), device.flush()]);
  expect(flushes.map(({ status }) => status)).toEqual(["rejected", "rejected"]);
  expect(() => device.flush()).toThrow(/restart/);
  expect(() => device.write(0, Buffer.from("y"))).toThrow(/restart/);
  await expect(takeCopy(cbw)).rejects.toThrow(/restart/);
  expect((await contentOf(device)).toString("latin1", 0, 1)).toBe("x");
  expect(attachments.lun("a").state).toBe("failed");
  await expect(attachments.close()).rejects.toThrow(/may be lost/);
});

test("a fast zero that would be slow changes nothing", async () => {
  const { device, disk } = await attachSimulated(8 * 2 ** 20);
  const before = Buffer.from(disk.contents(IMAGE));
  for (const length of [4096, device.sizeBytes]) {
    await expect(async () => device.zero(0, length, { fast: true })).rejects.toMatchObject({
      code: "ENOTSUP",
    });
  }
  expect(disk.contents(IMAGE).equals(before)).toBe(true);
});

test("commit refuses to run while a write is under way", async () => {
  const { device, cbw } = await attachSimulated(65_536);
  await cbw.beginPrepare("s", [{ lun: "a", name: "s" }]);
  const zeroing = device.zero(0, 10);
  expect(() => cbw.commit("s")).toThrow(/drain/);
  await zeroing;
});
