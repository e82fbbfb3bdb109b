import { crc32 } from "@node-rs/crc32";
import { expect, test } from "vitest";
import { OldBlockReader } from "../../../providers/raw/index.js";
import { MemoryDevice } from "../../support/memory-device.js";
import { attachSimulated, contentOf, copyContent, IMAGE, openSimulated, putFile, takeCopy } from "./rig.js";

const BLOCK = 4096;
const oldFiles = (disk) => disk.paths().filter((path) => path.endsWith(".old"));
const storedBlocks = ({ attachments, disk }) =>
  Math.floor(attachments.lun("a").oldBlockBytes / BLOCK) - oldFiles(disk).length;

/** A snapshot before each overwrite of `[first block, count]`. */
async function history(overwrites, seed = 1) {
  const rig = await attachSimulated(16 * BLOCK, seed);
  const copies = [];
  for (const [first, count] of overwrites) {
    copies.push({ ...(await takeCopy(rig.cbw)), content: await contentOf(rig.device) });
    await rig.device.write(first * BLOCK, rig.random.bytes(count * BLOCK));
  }
  return Object.assign(rig, { copies });
}

const isIntact = async (rig, copy) => (await copyContent(rig.cbw, copy)).equals(copy.content);

test("a block is stored once for all snapshots, and zeroes take no room", async () => {
  const rig = await attachSimulated(16 * BLOCK);
  await rig.device.zero(0, 8 * BLOCK);
  for (let count = 0; count < 5; count++) await takeCopy(rig.cbw);
  for (let count = 0; count < 2; count++) await rig.device.write(0, rig.random.bytes(16 * BLOCK));
  expect(storedBlocks(rig)).toBe(8);
});

test.each([
  [0, 6],
  [1, 8],
  [2, 8],
])("deleting snapshot %i keeps the others and leaves %i blocks", async (index, blocks) => {
  const rig = await history([
    [0, 4],
    [2, 4],
    [4, 2],
  ]);
  expect(storedBlocks(rig)).toBe(10);
  await rig.cbw.freeLun(rig.copies.splice(index, 1)[0]);
  expect([storedBlocks(rig), oldFiles(rig.disk).length]).toEqual([blocks, 2]);
  await rig.device.write(0, rig.random.bytes(16 * BLOCK));
  for (const copy of rig.copies) expect(await isIntact(rig, copy)).toBe(true);
});

test("first overwrites that wait together share a sync", async () => {
  const rig = await history([[0, 1]]);
  let syncs = 0;
  rig.disk.beforeStep = ({ kind }) => (syncs += Number(kind === "sync"));
  await Promise.all(
    Array.from({ length: 16 }, (_, block) => rig.device.write(block * BLOCK, Buffer.from("x"))),
  );
  expect(syncs).toBe(2);
});

test("a change larger than one record is saved, and merged, whole", async () => {
  const rig = await attachSimulated(1200 * BLOCK + 1);
  const copy = { ...(await takeCopy(rig.cbw)), content: await contentOf(rig.device) };
  const newer = await takeCopy(rig.cbw);
  await rig.device.trim(0, rig.device.sizeBytes);
  await rig.cbw.freeLun(newer);
  expect(await isIntact(await openSimulated(rig.disk.reboot()), copy)).toBe(true);
});

test("a full disk fails the write and not the snapshot, and the oldest can still be deleted", async () => {
  const rig = await history([
    [0, 8],
    [0, 1],
  ]);
  rig.disk.capacityBytes = rig.disk.usedBytes();
  const before = await contentOf(rig.device);
  await expect(rig.device.write(9 * BLOCK, Buffer.from("x"))).rejects.toMatchObject({ code: "ENOSPC" });
  expect((await contentOf(rig.device)).equals(before)).toBe(true);
  const restarted = await openSimulated(rig.disk.reboot());
  expect(await isIntact(restarted, rig.copies[0])).toBe(true);
  await restarted.cbw.freeLun(rig.copies[0]);
  await restarted.device.write(9 * BLOCK, Buffer.from("x"));
  expect(await isIntact(restarted, rig.copies[1])).toBe(true);
});

test("the number of snapshots has a limit", async () => {
  const { cbw } = await attachSimulated(BLOCK);
  for (let count = 0; count < 256; count++)
    await cbw.beginPrepare(`${count}`, [{ lun: "a", name: `${count}` }]);
  await expect(takeCopy(cbw)).rejects.toMatchObject({ reason: "LIMIT_EXCEEDED" });
});

test("a missing file costs its snapshot and the older ones, and writes go on", async () => {
  const { disk, copies } = await history([
    [0, 4],
    [2, 4],
    [4, 2],
  ]);
  await disk.remove(
    oldFiles(disk).find((path) =>
      path.includes(
        JSON.parse(disk.contents(disk.paths().find((name) => name.endsWith(".snapshots")))).state[1].file,
      ),
    ),
  );
  const rig = await openSimulated(disk.afterKill());
  await rig.device.write(0, Buffer.alloc(16 * BLOCK, 1));
  expect(await isIntact(rig, copies[2])).toBe(true);
  await rig.cbw.freeLun(copies[1]);
  await expect(copyContent((await openSimulated(rig.disk.reboot())).cbw, copies[0])).rejects.toThrow(
    /is missing/,
  );
});

test("damage to any of the daemon's files never yields wrong data, also after a merge", async () => {
  let refusals = 0;
  for (let seed = 1; seed <= 150; seed++) {
    const { disk, copies, random, attachments } = await history(
      [
        [0, 2],
        [1, 2],
        [2, 2],
      ],
      seed,
    );
    await attachments.close();
    const path = random.pick(disk.paths().filter((name) => name.startsWith("/state")));
    const bytes = Buffer.from(disk.contents(path));
    const at =
      random.pick([random.below(44), 4096 + random.below(24), random.below(bytes.length)]) % bytes.length;
    if (random.chance(0.2)) await putFile(disk, path, bytes.subarray(0, at));
    else disk.flipBit(path, at);
    const rig = await openSimulated(disk.afterKill());
    if (random.chance(0.5))
      await rig.cbw.freeLun(copies.splice(1, 1)[0]).catch((error) => expect(error.code).toBe("EIO"));
    for (const copy of copies) {
      const result = await isIntact(rig, copy).catch((error) => error.reason);
      expect([true, "EIO", "COPY_UNUSABLE", "COPY_NOT_FOUND"], `seed ${seed}`).toContain(result);
      if (result !== true) refusals++;
    }
  }
  expect(refusals).toBeGreaterThan(100);
});

test("a newer format is refused untouched", async () => {
  const { disk, attachments } = await history([[0, 2]]);
  await attachments.close();
  const [path] = oldFiles(disk);
  const header = disk.contents(path);
  header.writeUInt32LE(2, 8);
  header.writeUInt32LE(crc32(header.subarray(0, 40)), 40);
  const steps = new Set();
  disk.beforeStep = ({ kind }) => steps.add(kind);
  expect((await openSimulated(disk)).attachments.lun("a").problem).toMatch(/version 2.*upgrade/);
  expect([...steps].sort()).toEqual(["open", "read"]);
  await putFile(
    disk,
    disk.paths().find((name) => name.endsWith(".lun")),
    Buffer.from('{"version":2}'),
  );
  await expect(openSimulated(disk)).rejects.toMatchObject({ reason: "STATE_TOO_NEW" });
});

test("a reader keeps its view while newer snapshots are merged and its own is deleted", async () => {
  const rig = await history([
    [0, 4],
    [2, 4],
    [8, 2],
  ]);
  const { statePrefix } = rig.attachments.lun("a");
  const bulk = new MemoryDevice(Buffer.from(rig.disk.contents(IMAGE)));
  const [reader] = await Promise.all([
    OldBlockReader.open(statePrefix, rig.copies[0].setId, rig.disk),
    rig.cbw.freeLun(rig.copies[1]),
  ]);
  await rig.cbw.freeLun(rig.copies[0]);
  await reader.layOver(bulk);
  expect(bulk.bytes.equals(rig.copies[0].content)).toBe(true);
  await expect(reader.layOver(new MemoryDevice(1))).rejects.toMatchObject({ reason: "SIZE_MISMATCH" });
  await expect(OldBlockReader.open(statePrefix, rig.copies[0].setId, rig.disk)).rejects.toThrow(/deleted/);
});
