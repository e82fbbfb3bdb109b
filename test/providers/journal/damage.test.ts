import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { checkStore } from "../../../providers/journal/index.js";
import { Random } from "../../support/random.js";
import { scratchDirectory } from "../../support/scratch.js";
import { BLOCK, filled, MiB, Rig, read } from "./rig.js";

const FIRST_RECORD = 512;
const WRITE_RECORD_BYTES = 52;

function flip(path: string, position: number): void {
  const bytes = readFileSync(path);
  bytes[position] ^= 1;
  writeFileSync(path, bytes);
}

function filesIn(directory: string, folder: string): string[] {
  return readdirSync(join(directory, folder))
    .sort()
    .map((name) => join(directory, folder, name));
}

describe("a flipped bit", () => {
  it("in data gives EIO for that block only, also after a repack, until it is overwritten", async () => {
    const rig = await Rig.simulated();
    const device = await rig.lun("db", MiB, 0);
    const data = new Random(1).bytes(8 * BLOCK);
    await device.write(0, data);
    await device.write(MiB / 2, filled(1, MiB / 4));
    await device.trim(MiB / 2, MiB / 4);
    await device.flush();
    rig.disk.flipBit(...rig.find(data.subarray(3 * BLOCK + 9, 4 * BLOCK)));
    for (const _ of ["before", "after"]) {
      await expect(read(device, 3 * BLOCK + 100, 1)).rejects.toMatchObject({ code: "EIO" });
      await expect(read(device, 0, 8 * BLOCK)).rejects.toMatchObject({ code: "EIO" });
      expect(await read(device, 4 * BLOCK, 4 * BLOCK)).toEqual(data.subarray(4 * BLOCK));
      await rig.store.collect();
    }
    expect(rig.find(data.subarray(0, BLOCK))[0]).toMatch(/\.pack$/);
    await device.write(3 * BLOCK, filled(5));
    expect((await rig.store.scrub()).damage).toEqual([]);
  });

  it("is named by scrub at every point that has it", async () => {
    const rig = await Rig.simulated();
    const device = await rig.lun("db", MiB);
    const data = new Random(1).bytes(2 * BLOCK);
    await rig.snapshot("db", "before");
    await device.write(BLOCK, data);
    for (const name of ["one", "two"]) await rig.snapshot("db", name);
    await rig.store.commit([
      { kind: "clone", name: "copy", source: rig.store.pin(["db"])[0], keepMs: 0, whenFull: "shorten" },
    ]);
    await device.write(2 * BLOCK, filled(1));
    rig.disk.flipBit(...rig.find(data.subarray(BLOCK)));
    const { damage, problems } = await rig.store.scrub();
    expect(problems).toEqual([]);
    expect(damage.map(({ point, offset, length }) => `${point} ${offset}+${length}`)).toEqual(
      ["db@seq:3", "db@one", "db@two", "copy"].map((point) => `${point} 8192+4096`),
    );
  });

  it("is found by scrub in every block of a long write that only history has", async () => {
    const rig = await Rig.simulated();
    const device = await rig.lun("db", 4 * MiB);
    const data = new Random(1).bytes(4 * MiB);
    await device.write(0, data);
    await device.trim(0, 4 * MiB);
    const [path, start] = rig.find(data.subarray(0, BLOCK));
    for (let offset = 0; offset < 4 * MiB; offset += BLOCK) rig.disk.flipBit(path, start + offset);
    expect((await rig.store.scrub()).damage).toEqual([
      { lun: "db", point: "db@seq:2", offset: 0, length: 4 * MiB },
    ]);
  });

  it("anywhere in a store never gives wrong data, and never goes unnoticed if it matters", async () => {
    const random = new Random(7);
    let noticed = 0;
    for (let round = 0; round < 150; round++) {
      const rig = await Rig.simulated({ tuning: { segmentBlocks: 8, intervalRecords: 5 } }, round);
      const device = await rig.lun("db", 2 * MiB);
      const writes = Array.from({ length: 12 }, () => random.bytes(BLOCK));
      for (const data of writes) await device.write(0, data);
      if (round % 2 === 0) await rig.store.collect();
      await rig.store.close();
      const path = random.pick(rig.disk.paths().filter((each) => /\/(log|catalog)\//.test(each)));
      const used = [...rig.disk.contents(path).entries()].filter(([, byte]) => byte !== 0);
      rig.disk.flipBit(path, random.pick(used.slice(0, random.pick([100, 700, Infinity])))[0]);
      await rig.open();
      const results = await Promise.allSettled(
        writes.map((_, index) => rig.readAt("db", { kind: "seq", seq: index + 2 })),
      );
      for (const [index, result] of results.entries()) {
        if (result.status === "fulfilled") expect(result.value.equals(writes[index])).toBe(true);
        else expect(result.reason.code).toBe("EIO");
      }
      const { damage, problems } = await rig.store.scrub();
      if (results.some(({ status }) => status === "rejected"))
        expect(damage.length + problems.length).toBeGreaterThan(0);
      noticed += Math.sign(damage.length + problems.length);
      await rig.store.close();
    }
    expect(noticed).toBeGreaterThan(50);
  });

  it("in the catalog is read around, reported by scrub and then gone", async () => {
    const rig = await Rig.real();
    await rig.lun("db", MiB);
    await rig.store.close();
    flip(filesIn(rig.options.directory, "catalog").at(-1)!, 100);
    await rig.open();
    expect(rig.store.lun("db")).toBeDefined();
    expect((await rig.store.scrub()).problems).toEqual([expect.stringMatching(/delta is damaged/)]);
    expect((await rig.store.scrub()).problems).toEqual([]);
  });
});

describe("after a crash", () => {
  /** A copy of a running store's files, with writes 1 to 5 of which the first `flushed` were flushed one by one. */
  async function crashed(flushed: number) {
    const rig = await Rig.real();
    await rig.lun("db", MiB);
    await rig.reopen();
    for (let value = 1; value <= 5; value++) {
      await rig.store.device("db").write(0, filled(value));
      if (value <= flushed) await rig.store.device("db").flush();
    }
    const directory = scratchDirectory();
    cpSync(rig.options.directory, directory, { recursive: true });
    await rig.store.close();
    rig.options = { directory };
    return { rig, directory, tail: filesIn(directory, "log").at(-1)! };
  }

  it("a bad record beyond the last flush is a torn tail", async () => {
    const { rig, tail } = await crashed(2);
    flip(tail, FIRST_RECORD + 2 * WRITE_RECORD_BYTES + 20);
    await rig.open();
    expect(await read(rig.store.device("db"), 0, BLOCK)).toEqual(filled(2));
  });

  it("a bad block before it costs only that block", async () => {
    const { rig, tail } = await crashed(5);
    flip(tail, readFileSync(tail).indexOf(filled(2)));
    await rig.open();
    expect(await read(rig.store.device("db"), 0, BLOCK)).toEqual(filled(5));
    await expect(rig.readAt("db", { kind: "seq", seq: 3 })).rejects.toMatchObject({ code: "EIO" });
  });

  it.each([
    ["record", FIRST_RECORD + 2 * WRITE_RECORD_BYTES + 20, 2],
    ["file header", 20, 0],
  ])("a bad %s before it is damage, which only a salvage cuts off", async (_, position, lastValue) => {
    const { rig, directory, tail } = await crashed(5);
    flip(tail, position);
    const contents = () =>
      ["log", "catalog"].flatMap((folder) =>
        filesIn(directory, folder).map((path) => [path, readFileSync(path).toString("hex")]),
      );
    const [before, damagedTail] = [contents(), readFileSync(tail)];
    await expect(rig.open()).rejects.toMatchObject({ reason: "STORE_DAMAGED" });
    const faults = [expect.stringContaining(`damaged after record ${1 + lastValue}`)];
    expect(await checkStore({ directory })).toMatchObject({ faults, seq: 1 + lastValue, damage: [] });
    expect(contents()).toEqual(before);

    const { evidencePath } = await checkStore({ directory }, { salvage: true });
    expect(readFileSync(tail.replace(directory, evidencePath!)).equals(damagedTail)).toBe(true);
    expect(await checkStore({ directory })).toMatchObject({ faults: [], damage: [], problems: [] });
    await rig.open();
    expect(await read(rig.store.device("db"), 0, BLOCK)).toEqual(filled(lastValue));
  });

  it("lost catalog files are noticed, and the journal that they described is not thrown away", async () => {
    const { rig, directory } = await crashed(5);
    const logs = filesIn(directory, "log");
    rmSync(filesIn(directory, "catalog").at(-1)!);
    await expect(rig.open()).rejects.toThrow(/catalog is older than the journal/);
    expect(filesIn(directory, "log")).toEqual(logs);
  });
});

it("a lost journal file stops the store until a salvage, after which the rest is served", async () => {
  const rig = await Rig.real();
  const device = await rig.lun("db", 4 * MiB, 0);
  for (const value of [1, 2, 3]) await device.write(value * MiB, filled(value, MiB));
  await rig.store.close();
  const { directory } = rig.options;
  rmSync(filesIn(directory, "log").find((path) => readFileSync(path).includes(filled(2)))!);
  await expect(rig.open()).rejects.toThrow(/is missing/);
  const { damage } = await checkStore({ directory }, { salvage: true });
  expect(damage).toEqual([{ lun: "db", point: "db", offset: 2 * MiB, length: MiB }]);
  await rig.open();
  await expect(checkStore({ directory })).rejects.toMatchObject({ reason: "STORE_LOCKED" });
  expect(await read(rig.store.device("db"), 3 * MiB, BLOCK)).toEqual(filled(3));
  await expect(read(rig.store.device("db"), 2 * MiB, BLOCK)).rejects.toMatchObject({ code: "EIO" });
});
