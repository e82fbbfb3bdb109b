import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { Store } from "../../../providers/journal/index.js";
import { Random } from "../../support/random.js";
import { systemError } from "../../support/simulated-disk.js";
import { BLOCK, filled, HOUR, MiB, Rig, read } from "./rig.js";

const TiB = 2 ** 40;

describe("a LUN", () => {
  it("holds bytes at the end of 1 PiB, and takes next to no space", async () => {
    const rig = await Rig.real();
    const size = 2 ** 50 - 7;
    await (await rig.lun("huge", size)).write(size - 5, Buffer.from("hello"));
    await rig.reopen();
    const device = rig.store.device("huge");
    expect((await read(device, size - 7, 7)).toString()).toBe("\0\0hello");
    expect(await device.extents(0, size)).toEqual([
      { lengthBytes: 2 ** 50 - BLOCK, hole: true, zero: true },
      { lengthBytes: BLOCK - 7, hole: false, zero: false },
    ]);
    expect(rig.store.status().usedBytes).toBeLessThan(4 * MiB);
    await expect(rig.lun("larger", 2 ** 50 + 1)).rejects.toMatchObject({ reason: "LIMIT_EXCEEDED" });
  });

  it("takes 32 MiB at any alignment as one record, and more in several", async () => {
    const { store } = await Rig.real().then(async (rig) => (await rig.lun("db", 100 * MiB)) && rig);
    const data = new Random(1).bytes(40 * MiB);
    await store.device("db").write(123, data.subarray(0, 32 * MiB));
    expect(store.status().seq).toBe(2);
    await store.device("db").write(50 * MiB + 1, data);
    expect((await read(store.device("db"), 123, 32 * MiB)).equals(data.subarray(0, 32 * MiB))).toBe(true);
    expect((await read(store.device("db"), 50 * MiB + 1, 40 * MiB)).equals(data)).toBe(true);
  });

  it("trims and zeroes terabytes without storing anything for them", async () => {
    const rig = await Rig.simulated();
    const device = await rig.lun("db", 2 * TiB);
    for (const _ of [1, 2]) await device.trim(0, 2 * TiB);
    await device.write(TiB, filled(1, 2 * BLOCK));
    await device.zero(TiB + 512, 2 ** 32 - 512, { noHole: true });
    await rig.reopen();
    expect(await rig.store.device("db").extents(0, 2 * TiB)).toEqual([
      { lengthBytes: TiB, hole: true, zero: true },
      { lengthBytes: BLOCK, hole: false, zero: false },
      { lengthBytes: 2 ** 32 - BLOCK, hole: false, zero: true },
      { lengthBytes: TiB - 2 ** 32, hole: true, zero: true },
    ]);
    expect(await read(rig.store.device("db"), TiB, BLOCK)).toEqual(filled(1).fill(0, 512));
    expect((await rig.store.measure()).liveBytes).toBeLessThan(20 * BLOCK);
  });

  it("refuses ranges outside it, changing nothing", async () => {
    const rig = await Rig.simulated();
    const device = await rig.lun("db", 5000);
    expect(() => device.write(4999, Buffer.alloc(2))).toThrow(expect.objectContaining({ code: "EINVAL" }));
    expect(() => device.read(-1, Buffer.alloc(1))).toThrow(expect.objectContaining({ code: "EINVAL" }));
    expect(rig.store.status().seq).toBe(1);
  });

  it.each([1, 2, 3, 4, 5])(
    "keeps four writers' sectors of one block when one of them flushes (seed %i)",
    async (seed) => {
      const rig = await Rig.simulated({}, seed);
      await (await rig.lun("db", MiB)).write(0, filled(9));
      await rig.reopen();
      const device = rig.store.device("db");
      await Promise.all([0, 1, 2, 3].map((sector) => device.write(sector * 512, filled(sector + 1, 512))));
      await device.flush();
      await rig.cutPower();
      await rig.open();
      const sectors = [1, 2, 3, 4, 9, 9, 9, 9].map((value) => filled(value, 512));
      expect(await read(rig.store.device("db"), 0, BLOCK)).toEqual(Buffer.concat(sectors));
    },
  );

  it("never lets a write that had to wait land on a later one", async () => {
    const rig = await Rig.simulated();
    await (await rig.lun("db", 100 * MiB)).write(0, filled(9));
    await rig.reopen();
    const device = rig.store.device("db");
    // After a restart the first must wait for the map and for the block's old content.
    await Promise.all([device.write(100, filled(1, 200)), device.write(0, filled(2))]);
    expect(await read(device, 0, BLOCK)).toEqual(filled(2));
  });

  it("reads right with a map many times its cache", async () => {
    const rig = await Rig.real({ cacheBytes: 128 * 1024 });
    const device = await rig.lun("db", 16 * TiB, 0);
    const random = new Random(3);
    const offsets = Array.from({ length: 600 }, () => random.below(4 * 2 ** 30) * BLOCK);
    await Promise.all(offsets.map((offset, index) => device.write(offset, filled(1 + (index % 255)))));
    await rig.store.collect();
    const found = await Promise.all(offsets.map((offset) => read(device, offset, BLOCK)));
    expect(found.map((bytes) => bytes[BLOCK - 1])).toEqual(offsets.map((_, index) => 1 + (index % 255)));
  });
});

describe("a transaction", () => {
  it("changes nothing if any step is wrong", async () => {
    const rig = await Rig.simulated();
    await rig.lun("a", MiB);
    const steps = ["a", "missing"].map((lun) => ({ kind: "snapshot", lun, name: "s", setId: "1" }));
    await expect(rig.store.commit(steps)).rejects.toMatchObject({ reason: "LUN_NOT_FOUND" });
    await expect(rig.store.commit([steps[0], steps[0]])).rejects.toMatchObject({ reason: "SNAPSHOT_EXISTS" });
    const large = { kind: "document", table: "t", key: "k", value: "x".repeat(MiB) };
    await expect(rig.store.commit([steps[0], large])).rejects.toMatchObject({ reason: "LIMIT_EXCEEDED" });
    expect([rig.store.snapshots(), rig.store.status().seq]).toEqual([[], 1]);
  });

  it("keeps a deleted LUN's name for as long as a snapshot needs it", async () => {
    const rig = await Rig.simulated();
    await (await rig.lun("db", MiB)).write(0, filled(1));
    await rig.snapshot("db", "s");
    await rig.store.commit([{ kind: "deleteLun", name: "db" }]);
    await expect(rig.lun("db", MiB)).rejects.toMatchObject({ reason: "LUN_EXISTS" });
    const source = await rig.store.openPoint("db", { kind: "snapshot", name: "s" });
    await rig.store.commit([{ kind: "deleteSnapshot", lun: "db", name: "s" }]);
    await rig.lun("db", MiB);
    await expect(rig.store.commit([{ kind: "revert", source }])).rejects.toMatchObject({
      reason: "LUN_NOT_FOUND",
    });
  });
});

describe("a store", () => {
  it("refuses a second opener", async () => {
    const rig = await Rig.real();
    await expect(Store.open(rig.options)).rejects.toMatchObject({ reason: "STORE_LOCKED" });
    await rig.lun("still-works", MiB);
  });

  it("refuses a newer format and leaves it untouched", async () => {
    const rig = await Rig.real();
    const { directory } = rig.options;
    await rig.store.close();
    writeFileSync(join(directory, "format"), "retrolun store 2\n");
    const listing = () =>
      readdirSync(directory, { recursive: true }).map((name) => [
        name,
        statSync(join(directory, name)).mtimeMs,
      ]);
    const before = listing();
    await expect(rig.open()).rejects.toMatchObject({ reason: "STORE_TOO_NEW" });
    expect(listing()).toEqual(before);
  });

  const eachFile = (directory, change) => {
    for (const name of readdirSync(directory)) change(join(directory, name));
  };
  it.each([
    ["lost", (path) => rmSync(path, { recursive: true })],
    ["overwritten", (path) => eachFile(path, (file) => writeFileSync(file, "rubbish"))],
    [
      "cut short",
      (path) => eachFile(path, (file) => writeFileSync(file, readFileSync(file).subarray(0, 40))),
    ],
  ])("rebuilds Level directories that are %s", async (_, spoil) => {
    const rig = await Rig.real();
    const device = await rig.lun("db", MiB);
    await device.write(0, filled(1));
    await rig.store.commit([{ kind: "bookmark", lun: "db", attributes: { v: "1" }, pinned: false }]);
    rig.time += 2 * HOUR;
    await device.write(0, filled(2));
    await rig.reopen();
    await rig.store.close();
    for (const name of ["index", "lock"]) spoil(join(rig.options.directory, name));
    await rig.open();
    expect(await rig.readAt("db", { kind: "bookmark", attributes: { v: "1" } })).toEqual(filled(1));
  });

  it("takes no more writes after a failed sync, and never reports a later one as a success", async () => {
    const rig = await Rig.simulated();
    const device = await rig.lun("db", MiB);
    await device.write(0, filled(1));
    rig.disk.beforeStep = ({ kind }) => {
      if (kind === "sync") throw systemError("EIO");
    };
    await expect(device.flush()).rejects.toMatchObject({ code: "EIO" });
    rig.disk.beforeStep = undefined;
    await expect(async () => device.flush()).rejects.toMatchObject({ code: "EIO" });
    await expect(async () => device.write(0, filled(2))).rejects.toMatchObject({ code: "EIO" });
    expect(rig.store.status().state).toBe("failed");
    expect(await read(device, 0, BLOCK)).toEqual(filled(1));
  });

  it("keeps the map that its catalog names after a write that failed half prepared", async () => {
    const rig = await Rig.simulated();
    await (await rig.lun("db", 100 * MiB, 0)).write(0, filled(1));
    await rig.reopen();
    await read(rig.store.device("db"), 50 * MiB, BLOCK);
    rig.disk.beforeStep = ({ kind }) => {
      if (kind === "read") throw systemError("EIO");
    };
    await expect(rig.store.device("db").write(0, filled(2))).rejects.toMatchObject({ code: "EIO" });
    rig.disk.beforeStep = undefined;
    await rig.store.collect();
    await rig.reopen();
    expect(await read(rig.store.device("db"), 0, BLOCK)).toEqual(filled(1));
  });

  it("takes writes again once file descriptors are to be had", async () => {
    const rig = await Rig.simulated();
    const device = await rig.lun("db", 4 * MiB);
    rig.disk.beforeStep = ({ kind }) => {
      if (kind === "create") throw systemError("EMFILE");
    };
    await expect(device.write(0, filled(1, 2 * MiB))).rejects.toMatchObject({ code: "EIO" });
    await expect(rig.store.collect()).rejects.toThrow(/EMFILE/);
    rig.disk.beforeStep = undefined;
    await rig.store.collect();
    await device.write(0, filled(2));
    await device.flush();
  });

  it("moves reads off the event loop, all at once, when the disk turns slow", async () => {
    const rig = await Rig.simulated();
    const device = await rig.lun("db", MiB);
    await device.write(0, filled(1, MiB));
    await read(device, 0, BLOCK);
    let inlineReads = 0;
    let isInline = true;
    rig.disk.beforeStep = () => {
      if (isInline) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
      inlineReads += Number(isInline);
    };
    const reads = Array.from({ length: 32 }, (_, block) => read(device, block * BLOCK, BLOCK));
    isInline = false;
    expect(await Promise.all(reads)).toEqual(Array(32).fill(filled(1)));
    expect(inlineReads).toBeLessThanOrEqual(4);
  });

  it("shares syncs among flushes, and writes a turn's changes together", async () => {
    const rig = await Rig.simulated();
    const device = await rig.lun("db", MiB);
    const steps = [];
    rig.disk.beforeStep = ({ kind }) => steps.push(kind);
    await Promise.all(Array.from({ length: 32 }, (_, block) => device.write(block * BLOCK, filled(1))));
    await Promise.all(Array.from({ length: 32 }, () => device.flush()));
    expect(steps).toEqual(["write", "write", "sync"]);
  });
});
