import { describe, expect, it, vi } from "vitest";
import { Random } from "../../support/random.js";
import { BLOCK, filled, HOUR, KiB, MiB, Rig, read } from "./rig.js";

async function overwriteAtRandom(device, random, byteCount) {
  for (let done = 0; done < byteCount; done += 64 * BLOCK) {
    const offsets = Array.from({ length: 64 }, () => random.below(device.sizeBytes / BLOCK) * BLOCK);
    await Promise.all(offsets.map((offset) => device.write(offset, filled(7))));
  }
}

describe("the collector", () => {
  it("gets scattered overwrites back while a snapshot is held", async () => {
    const rig = await Rig.real();
    const device = await rig.lun("db", 8 * MiB, 0);
    await device.write(0, filled(1, 8 * MiB));
    await rig.snapshot("db", "s");
    await overwriteAtRandom(device, new Random(1), 80 * MiB);
    await rig.store.collect();
    expect(rig.store.status().usedBytes).toBeLessThan(1.05 * 16 * MiB + 3 * MiB);
    expect(
      (await rig.readAt("db", { kind: "snapshot", name: "s" }, 0, 8 * MiB)).equals(filled(1, 8 * MiB)),
    ).toBe(true);
  });

  it("frees one LUN's garbage from files that hold another's history", async () => {
    const rig = await Rig.real();
    const [busy, kept] = [await rig.lun("busy", MiB, 0), await rig.lun("kept", MiB)];
    for (let round = 1; round <= 40; round++) {
      await busy.write(0, filled(round, 512 * KiB));
      await kept.write(0, filled(round));
    }
    await rig.store.collect();
    expect(rig.store.status().usedBytes).toBeLessThan(4 * MiB);
    expect(await rig.readAt("kept", { kind: "seq", seq: 2 + 2 * 17 })).toEqual(filled(17));
  });

  it("runs by itself after a delete, and goes on after a crash", async () => {
    const rig = await Rig.simulated({ tuning: { tickMs: 5 } });
    await (await rig.lun("db", 8 * MiB)).write(0, filled(1, 8 * MiB));
    await rig.store.commit([{ kind: "deleteLun", name: "db" }]);
    await rig.cutPower();
    await rig.open();
    await vi.waitFor(() => expect(rig.disk.usedBytes()).toBeLessThan(3 * MiB), {
      timeout: 40_000,
      interval: 100,
    });
  });

  it("does not copy live data to delete an old snapshot", async () => {
    const rig = await Rig.simulated();
    const device = await rig.lun("db", 8 * MiB, 0);
    for (const value of [1, 2]) {
      for (let offset = 0; offset < 8 * MiB; offset += MiB) await device.write(offset, filled(value, MiB));
      if (value === 1) await rig.snapshot("db", "old");
    }
    await rig.store.commit([{ kind: "deleteSnapshot", lun: "db", name: "old" }]);
    await rig.store.collect();
    const packs = rig.disk.paths().filter((path) => path.endsWith(".pack"));
    expect(packs.reduce((sum, path) => sum + rig.disk.contents(path).length, 0)).toBeLessThan(MiB);
    expect(rig.disk.usedBytes()).toBeLessThan(12 * MiB);
  });
});

it("a measurement says what holds space and what a delete would free", async () => {
  const rig = await Rig.simulated();
  const device = await rig.lun("db", 16 * MiB, HOUR);
  await device.write(0, filled(1, 4 * MiB));
  await rig.snapshot("db", "a");
  await device.write(0, filled(2, MiB));
  await rig.snapshot("db", "b");
  await device.write(0, filled(3, 3 * MiB));
  await device.write(0, filled(4, 3 * MiB));
  const inMiB = async () => {
    const { liveBytes, snapshotBytes, historyBytes, garbageBytes, snapshots } = await rig.store.measure();
    const { uniqueBytes, freeableBytes } = snapshots.get("db@a")!;
    return [liveBytes, snapshotBytes, historyBytes, garbageBytes, uniqueBytes, freeableBytes].map((bytes) =>
      Math.round(bytes / MiB),
    );
  };
  expect(await inMiB()).toEqual([4, 4, 3, 0, 1, 0]);
  await rig.store.commit([{ kind: "configure", name: "db", keepMs: 0 }]);
  expect(await inMiB()).toEqual([4, 4, 0, 3, 1, 1]);
});

describe("near the limit", () => {
  it("the oldest history goes, with a warning, and writes never fail", async () => {
    const rig = await Rig.real({ maxBytes: 48 * MiB });
    const device = await rig.lun("db", 8 * MiB);
    const random = new Random(2);
    let peakBytes = 0;
    for (let round = 0; round < 150; round++) {
      rig.time += 1000;
      await overwriteAtRandom(device, random, MiB);
      peakBytes = Math.max(peakBytes, rig.store.status().usedBytes);
    }
    expect(peakBytes).toBeLessThanOrEqual(48 * MiB);
    expect(rig.events.join()).toMatch(/history was shortened: "db"/);
    await rig.store.collect();
    const keptSeconds = (rig.time - (await rig.store.oldest("db")).time) / 1000;
    expect(keptSeconds).toBeGreaterThan(8);
    expect(keptSeconds).toBeLessThan(40);
  });

  it("a write that could never fit costs no history", async () => {
    const rig = await Rig.real({ maxBytes: 32 * MiB });
    const device = await rig.lun("db", 32 * MiB);
    for (const value of [1, 2]) await device.write(0, filled(value, MiB));
    await expect(device.write(0, filled(3, 32 * MiB))).rejects.toMatchObject({ code: "ENOSPC" });
    expect(await rig.readAt("db", { kind: "seq", seq: 2 })).toEqual(filled(1));
  });

  it("a LUN that asked for it gets ENOSPC and keeps its history, until space is freed", async () => {
    const rig = await Rig.real({ maxBytes: 32 * MiB });
    await (await rig.lun("other", 8 * MiB, 0)).write(0, filled(1, 8 * MiB));
    await rig.lun("db", MiB, 24 * HOUR, "refuse");
    const fill = async () => {
      for (let value = 1; value < 40; value++) await rig.store.device("db").write(0, filled(value, MiB));
    };
    await expect(fill()).rejects.toMatchObject({ code: "ENOSPC" });
    expect(rig.store.status().state).toBe("full");
    await rig.reopen();
    expect(await rig.readAt("db", { kind: "seq", seq: 4 })).toEqual(filled(1));
    await rig.store.commit([{ kind: "deleteLun", name: "other" }]);
    await rig.store.device("db").write(0, filled(99, MiB));
    expect(rig.store.status().state).toBe("ok");
  });

  it("a filesystem that something else has filled still allows reads, a restart and a delete", async () => {
    const rig = await Rig.simulated();
    await (await rig.lun("other", 16 * MiB, 0)).write(0, filled(1, 16 * MiB));
    const device = await rig.lun("db", 16 * MiB);
    await device.write(0, filled(2));
    rig.disk.capacityBytes = rig.disk.usedBytes();
    const fill = async () => {
      for (let offset = MiB; ; offset += MiB) await device.write(offset, filled(3, MiB));
    };
    await expect(fill()).rejects.toMatchObject({ code: "ENOSPC" });
    await rig.reopen();
    expect(await read(rig.store.device("db"), 0, BLOCK)).toEqual(filled(2));
    await rig.store.commit([{ kind: "deleteLun", name: "other" }]);
    await rig.store.device("db").write(0, filled(4, 4 * MiB));
  });
});
