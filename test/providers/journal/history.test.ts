import { describe, expect, it } from "vitest";
import { BLOCK, filled, HOUR, MiB, Rig } from "./rig.js";

describe("past points", () => {
  it("are refused outside the window, naming the oldest, and never rounded", async () => {
    const rig = await Rig.simulated();
    const device = await rig.lun("db", MiB, HOUR);
    const start = rig.time;
    for (const value of [1, 2, 3]) {
      rig.time += 1000;
      await device.write(0, filled(value));
    }
    rig.time = start + HOUR + 2500;
    expect(await rig.store.oldest("db")).toEqual({ seq: 3, time: start + 2500 });
    expect(await rig.readAt("db", { kind: "time", time: start + 2500 })).toEqual(filled(2));
    const refusal = {
      reason: "POINT_EXPIRED",
      message: expect.stringContaining("db@seq:3 (2030-01-01T00:00:02.500Z)"),
    };
    await expect(rig.readAt("db", { kind: "time", time: start + 2499 })).rejects.toMatchObject(refusal);
    await expect(rig.readAt("db", { kind: "seq", seq: 2 })).rejects.toMatchObject(refusal);
    await expect(rig.readAt("db", { kind: "seq", seq: 5 })).rejects.toMatchObject({
      reason: "POINT_IN_FUTURE",
    });
  });

  it("keep their order when the clock steps back, also over a restart", async () => {
    const rig = await Rig.simulated();
    await rig.lun("db", MiB);
    rig.time += HOUR;
    const time = rig.time;
    await rig.store.device("db").write(0, filled(1));
    rig.time -= HOUR / 2;
    await rig.reopen();
    await rig.store.device("db").write(0, filled(2));
    expect(await rig.readAt("db", { kind: "time", time: time - 1 })).toEqual(filled(0));
    expect(await rig.readAt("db", { kind: "time", time })).toEqual(filled(2));
  });

  it("stay whole while they are open, whatever expires or is deleted", async () => {
    const rig = await Rig.simulated();
    const device = await rig.lun("db", MiB, HOUR);
    for (const value of [1, 2]) await device.write(0, filled(value, MiB));
    const point = await rig.store.openPoint("db", { kind: "seq", seq: 2 });
    await rig.store.commit([{ kind: "deleteLun", name: "db" }]);
    await rig.store.collect();
    const bytes = Buffer.alloc(MiB);
    await point.read(0, bytes);
    expect(bytes.equals(filled(1, MiB))).toBe(true);
    point.close();
    expect((await rig.store.collect()).freedBytes).toBeGreaterThanOrEqual(MiB);
  });

  it("open by reading a bounded piece of the journal", async () => {
    const rig = await Rig.simulated({ tuning: { intervalRecords: 50, segmentBlocks: 32 } });
    const device = await rig.lun("db", MiB);
    for (let write = 0; write < 2000; write++) await device.write(0, filled(write % 256));
    let reads = 0;
    rig.disk.beforeStep = ({ kind }) => kind === "read" && reads++;
    expect(await rig.readAt("db", { kind: "seq", seq: 1002 })).toEqual(filled(1000 % 256));
    expect(reads).toBeLessThan(10);
  });
});

describe("bookmarks", () => {
  it("are found by a rare attribute among common ones, newest first and in pages", async () => {
    const rig = await Rig.real();
    await rig.lun("db", MiB);
    const add = (index) => {
      const attributes = { action: "close", path: `/${index % 100}`, version: String(index) };
      return rig.store.commit([{ kind: "bookmark", lun: "db", attributes, pinned: false }]);
    };
    await Promise.all(Array.from({ length: 250 }, (_, index) => add(index)));
    await rig.reopen();
    await add(307);
    const query = { action: "close", path: "/7" };
    const first = await rig.store.bookmarks("db", query, { limit: 2 });
    const rest = await rig.store.bookmarks("db", query, { beforeSeq: first[1].seq });
    expect([...first, ...rest].map(({ attributes }) => attributes.version)).toEqual([
      "307",
      "207",
      "107",
      "7",
    ]);
    expect(await rig.store.bookmarks("db", { path: "/7", version: "8" })).toEqual([]);
  });

  it("outlive the window only if pinned", async () => {
    const rig = await Rig.simulated();
    const device = await rig.lun("db", MiB, HOUR);
    for (const [value, pinned] of [
      [1, true],
      [2, false],
    ]) {
      await device.write(0, filled(value));
      await rig.store.commit([{ kind: "bookmark", lun: "db", attributes: { v: String(value) }, pinned }]);
    }
    await device.write(0, filled(3));
    rig.time += 2 * HOUR;
    await rig.store.collect();
    await rig.reopen();
    expect(await rig.readAt("db", { kind: "bookmark", attributes: { v: "1" } })).toEqual(filled(1));
    await expect(rig.readAt("db", { kind: "bookmark", attributes: { v: "2" } })).rejects.toMatchObject({
      reason: "BOOKMARK_NOT_FOUND",
    });
  });
});

it("a diff lists exactly the changed blocks, without reading data", async () => {
  const rig = await Rig.simulated();
  const device = await rig.lun("db", 4 * MiB);
  await device.write(0, filled(1, 2 * MiB));
  const [from] = rig.store.pin(["db"]);
  await device.write(BLOCK + 1, filled(2, BLOCK));
  await device.trim(MiB, 3 * MiB);
  await rig.store.resize("db", 2 ** 40);
  await device.write(2 ** 40 - 1, filled(3, 1));
  const [to] = rig.store.pin(["db"]);
  rig.disk.beforeStep = ({ kind }) => expect(kind).not.toBe("read");
  expect(await rig.store.diff(from, to)).toEqual({
    extents: [
      { offset: BLOCK, length: 2 * BLOCK, zero: false },
      { offset: MiB, length: MiB, zero: true },
      { offset: 2 ** 40 - BLOCK, length: BLOCK, zero: false },
    ],
  });
  rig.disk.beforeStep = undefined;
});

it("activity counts each write in the slice of its time", async () => {
  const rig = await Rig.simulated();
  const device = await rig.lun("db", MiB);
  const start = rig.time;
  for (const [minute, blocks] of [
    [1, 1],
    [2, 2],
    [25, 4],
    [200, 8],
  ]) {
    rig.time = start + minute * 60_000;
    await device.write(0, filled(1, blocks * BLOCK));
  }
  await rig.store.resize("db", 2 * MiB);
  const inBlocks = async (...range) =>
    (await rig.store.activity("db", ...range)).map((bytes) => bytes / BLOCK);
  expect(await inBlocks(start + 90_000, start + HOUR, 3)).toEqual([2, 4, 0]);
  expect(await inBlocks(start, rig.time, 2)).toEqual([7, 8]);
});
