import { describe, expect, it } from "vitest";
import { BackupRepository } from "../../../protocol/backup/index.js";
import { copy } from "../../../protocol/copy.js";
import { MemoryDevice } from "../../support/memory-device.js";
import { Random } from "../../support/random.js";
import { CountingDevice } from "../filesystems/images.js";
import {
  atEveryStep,
  BLOCK,
  expectContent,
  MiB,
  makeChain,
  member,
  newRepository,
  readAll,
  SparseDevice,
  scatter,
} from "./fixtures.js";

describe("a backup", () => {
  it.each([0, 1, 513, BLOCK, 3 * MiB + 777])("keeps %i bytes exactly", async (size) => {
    const { repository } = await newRepository();
    const content = new Random(size).bytes(size);
    await expectContent(repository, (await repository.create([member(content)])).backup.id, content);
    expect((await repository.verify()).ok).toBe(true);
  });

  it("skips holes and zero blocks, compresses, and stores random data as it is in large packs", async () => {
    const { repository, storage } = await newRepository();
    const random = new Random(1);
    const content = Buffer.concat([
      random.bytes(20 * MiB),
      Buffer.alloc(4 * MiB),
      Buffer.alloc(4 * MiB, random.bytes(999)),
    ]);
    const device = new CountingDevice(content);
    const { backup } = await repository.create([member(content, { device })]);
    expect(device.readBytes).toBe(24 * MiB);
    expect(storage.sizeBytes).toBeLessThan(20.2 * MiB);
    expect(storage.keys("packs/").length).toBeLessThanOrEqual(4);
    const restored = new MemoryDevice(content.length);
    await copy(await repository.openMember({ backup: backup.id }), restored, { targetIsZero: true });
    expect(restored.bytes.equals(content)).toBe(true);

    const opaque = new MemoryDevice(MiB);
    opaque.extents = async (_, lengthBytes) => [{ lengthBytes, hole: true, zero: false }];
    const zeroes = await repository.create([member(content, { device: opaque })]);
    expect(zeroes.backup.members[0]).toMatchObject({ readBytes: MiB, storedBytes: 0 });
  });

  it("reads and stores at most 2% after a scattered 1% change, and nothing for a trim", async () => {
    const { repository, storage } = await newRepository();
    const random = new Random(2);
    const content = random.bytes(32 * MiB);
    let { backup } = await repository.create([member(content)]);
    const increment = async (changes) => {
      const device = new CountingDevice(content);
      const before = storage.sizeBytes;
      ({ backup } = await repository.create([
        member(content, { device, base: { backup: backup.id, member: "db", changes } }),
      ]));
      await expectContent(repository, backup.id, content);
      return { readBytes: device.readBytes, storedBytes: storage.sizeBytes - before };
    };
    const scattered = await increment(scatter(content, random, 0.01));
    expect(Math.max(scattered.readBytes, scattered.storedBytes)).toBeLessThan(0.02 * content.length);
    content.fill(0, MiB, 30 * MiB);
    const trimmed = await increment([{ offset: MiB, length: 29 * MiB, zero: true }]);
    expect(trimmed.readBytes).toBe(0);
    expect(trimmed.storedBytes).toBeLessThan(BLOCK);
  });

  it.each([1, 2, 3])("follows random writes, trims, resizes and prunes (seed %i)", async (seed) => {
    const { repository } = await newRepository();
    const random = new Random(seed);
    // The sizes straddle the 8 MiB that one leaf of the map covers.
    const anySize = () => random.pick([random.below(99_999), 8 * MiB + random.below(99_999), 8 * MiB]);
    const kept = new Map<string, Buffer>();
    let content = Buffer.alloc(0);
    for (let step = 0, parent; step < 12; step++) {
      content = Buffer.concat([content], random.chance(0.6) ? content.length : anySize());
      const changes = [];
      for (let offset = random.below(9000); offset < content.length; ) {
        const length = Math.min(random.between(1, 30_000), content.length - offset);
        const zero = random.chance(0.3);
        content.fill(zero ? 0 : random.bytes(random.pick([5, length])), offset, offset + length);
        changes.push({ offset, length, zero });
        offset += length + random.pick([0, 7, 5000, 2 * MiB]);
        if (offset > 200_000) offset = Math.max(offset, 8 * MiB - 50_000);
      }
      parent = (
        await repository.create([
          member(content, { base: parent && { backup: parent, member: "db", changes } }),
        ])
      ).backup.id;
      kept.set(parent, content);
      if (kept.size <= 3) continue;
      const victim = random.pick([...kept.keys()].slice(0, -1));
      await expectContent(repository, victim, kept.get(victim)!);
      await repository.prune({ remove: [victim], maxUnusedPercent: 0 });
      kept.delete(victim);
    }
    for (const [backup, expected] of kept) {
      await expectContent(repository, backup, expected);
      const device = await repository.openMember({ backup });
      const offset = random.below(expected.length);
      const part = Buffer.alloc(Math.min(random.between(1, 20_000), expected.length - offset));
      await device.read(offset, part);
      expect(part.equals(expected.subarray(offset, offset + part.length))).toBe(true);
      expect(await device.extents(offset, part.length)).toEqual(
        await new MemoryDevice(expected).extents(offset, part.length),
      );
    }
    expect((await repository.verify()).problems).toEqual([]);
  });

  it("does not bring back a tail that was cut off", async () => {
    const { repository } = await newRepository();
    let base;
    for (const content of [
      Buffer.alloc(3 * BLOCK, "x"),
      Buffer.alloc(100, "x"),
      Buffer.alloc(3 * BLOCK).fill("x", 0, 100),
    ]) {
      const { backup } = await repository.create([member(content, { base })]);
      await expectContent(repository, backup.id, content);
      base = { backup: backup.id, member: "db", changes: [] };
    }
  });

  it("maps a sparse LUN of 40 TiB in a few kilobytes", async () => {
    const { repository, storage } = await newRepository();
    const size = 40 * 2 ** 40;
    const blocks = new Map(
      [0, 2 ** 32, 2 ** 45, size - BLOCK].map((offset) => [offset, Buffer.alloc(BLOCK, `${offset}`)]),
    );
    const device = new SparseDevice(size, blocks);
    const { backup } = await repository.create([{ name: "db", source: {}, device }]);
    const base = {
      backup: backup.id,
      member: "db",
      changes: [{ offset: BLOCK, length: 2 ** 45, zero: true }],
    };
    await repository.create([{ name: "db", source: {}, device, base }]);
    expect(storage.sizeBytes).toBeLessThan(8000);
    const full = await repository.openMember({ backup: backup.id });
    for (const [offset, expected] of blocks) {
      const block = Buffer.alloc(BLOCK);
      await full.read(offset, block);
      expect(block).toEqual(expected);
    }
    const extents = await (await repository.openMember()).extents(0, size);
    expect(extents.map(({ lengthBytes }) => lengthBytes)).toEqual([BLOCK, size - 2 * BLOCK, BLOCK]);
    expect(() => full.write(0, Buffer.alloc(1))).toThrow(/read-only/);
  });

  it("is read in a few requests however long its chain", async () => {
    const { repository, storage } = await newRepository();
    const chain = await makeChain(repository, 40, 16 * BLOCK, 0.1);
    const device = await (await BackupRepository.open(storage)).openMember();
    storage.gets = 0;
    await device.read(0, Buffer.alloc(BLOCK));
    expect(storage.gets).toBeLessThanOrEqual(7);
    expect((await readAll(device)).equals([...chain.values()].at(-1)!)).toBe(true);
  });

  it("holds a set whole or not at all, wherever it is interrupted", async () => {
    const { repository, storage } = await newRepository();
    const [db, wal] = [new Random(1).bytes(50_000), new Random(2).bytes(9000)];
    const outcomes = new Set<number>();
    await atEveryStep(
      storage,
      () => repository.create([member(db), member(wal, { name: "wal" })]),
      async (survivor, state) => {
        const { backups } = await survivor.list();
        outcomes.add(backups.length);
        expect((await survivor.verify()).problems).toEqual([]);
        await survivor.prune();
        if (backups.length === 0) return expect(state.keys()).toEqual(["retrolun-repository.json"]);
        await expectContent(survivor, backups[0].id, db, "db");
        await expectContent(survivor, backups[0].id, wal, "wal");
      },
    );
    expect([...outcomes]).toEqual([0, 1]);
    await expect(repository.openMember()).rejects.toThrow("choose one of: db, wal");
  });

  it.each(["abort", "read", "packs/", "backups/"])(
    "leaves nothing after a failure in %s",
    async (failure) => {
      const { repository, storage } = await newRepository();
      const stop = new AbortController();
      const second = member(new Random(2).bytes(MiB), { name: "wal" });
      let changes = 0;
      if (failure === "read") second.device.read = () => Promise.reject(new Error("injected"));
      storage.beforeChange = (key) => {
        if (key.startsWith(failure) && ++changes === 2) throw new Error("injected");
      };
      const onProgress = (progress) =>
        failure === "abort" && progress.member === "wal" && stop.abort(new Error("injected"));
      const creating = repository.create([member(new Random(1).bytes(MiB)), second], {
        signal: stop.signal,
        onProgress,
      });
      await expect(creating).rejects.toThrow("injected");
      expect(storage.keys()).toEqual(["retrolun-repository.json"]);
    },
  );

  it("is found again by source, name or the start of its id, even if the clock steps back", async () => {
    let nowMs = Date.UTC(2030, 0, 3);
    const { repository } = await newRepository({ clock: { now: () => nowMs } });
    await expect(repository.find()).rejects.toThrow(/is empty/);
    const ids = [];
    for (const [name, snapshot] of [
      ["db", "a"],
      ["db", "b"],
      ["web", "c"],
    ]) {
      const request = member(Buffer.alloc(1), { name, source: { lun: name, snapshot }, timeMs: 5000 });
      ids.push((await repository.create([request])).backup.id);
      nowMs -= 86_400_000;
    }
    expect(await repository.find({ member: "db" })).toMatchObject({
      id: ids[1],
      members: [{ source: { lun: "db", snapshot: "b" }, time: "1970-01-01T00:00:05.000Z" }],
    });
    await expect(repository.find({ member: "other" })).rejects.toMatchObject({ reason: "BACKUP_NOT_FOUND" });
    expect((await repository.find({ backup: "20300103t" })).id).toBe(ids[0]);
    await expect(repository.find({ backup: "2030" })).rejects.toMatchObject({ reason: "BACKUP_AMBIGUOUS" });
    await expect(repository.find()).rejects.toMatchObject({ reason: "MEMBER_NEEDED" });
  });

  it("refuses bad requests", async () => {
    const { repository } = await newRepository();
    const content = Buffer.alloc(4 * BLOCK, "x");
    const { backup } = await repository.create([member(content)]);
    const changed = (...offsets) => {
      const changes = offsets.map((offset) => ({ offset, length: BLOCK, zero: false }));
      return [member(content, { base: { backup: backup.id, member: "db", changes } })];
    };
    const unprintable = [member(content, { name: "a\x1b" })];
    for (const members of [
      [],
      [member(content), member(content)],
      unprintable,
      changed(BLOCK, 0),
      changed(4 * BLOCK),
    ]) {
      await expect(repository.create(members)).rejects.toMatchObject({ reason: "INVALID_BACKUP" });
    }
  });
});

describe("a backup with old blocks", () => {
  const start = new Random(3).bytes(40 * BLOCK + 100).fill(0, 5 * BLOCK, 6 * BLOCK);
  const overwritten = [40, 5, 17, 16, 0];
  const bulk = Buffer.from(start);
  for (const block of overwritten)
    bulk.subarray(block * BLOCK, (block + 1) * BLOCK).fill(block === 17 ? 0 : "new");

  async function* oldBlocks() {
    for (const block of overwritten) {
      yield { offsetBytes: block * BLOCK, data: start.subarray(block * BLOCK, (block + 1) * BLOCK) };
    }
  }

  it.each([true, false])("shows the start, also as a base (appended: %s)", async (appended) => {
    const { repository } = await newRepository();
    const { backup } = await repository.create([member(bulk, { oldBlocks, appended })]);
    expect(backup.members[0]!.appended).toBe(appended);
    await repository.prune({ maxUnusedPercent: 0 });
    await expectContent(repository, backup.id, start);
    const next = Buffer.from(start).fill("later", 16 * BLOCK, 17 * BLOCK);
    const changes = [{ offset: 16 * BLOCK, length: BLOCK, zero: false }];
    const child = await repository.create([
      member(next, { base: { backup: backup.id, member: "db", changes } }),
    ]);
    await expectContent(repository, child.backup.id, next);
  });

  it("takes more of them than are sorted at once, and the later of two versions", async () => {
    const { repository } = await newRepository();
    const [bulkBlock, first, last] = ["bulk", "first", "last"].map((text) => Buffer.alloc(BLOCK, text));
    async function* manyOldBlocks() {
      yield { offsetBytes: BLOCK, data: Buffer.concat([first, first]) };
      const data = Buffer.alloc(MiB);
      for (let offsetBytes = 520 * MiB; offsetBytes > 0; offsetBytes -= MiB) yield { offsetBytes, data };
      yield { offsetBytes: 2 * BLOCK, data: last };
    }
    const device = new SparseDevice(2 ** 30, new Map([0, 500 * MiB].map((offset) => [offset, bulkBlock])));
    await repository.create([{ name: "db", source: {}, device, oldBlocks: manyOldBlocks, appended: true }]);
    const stored = await repository.openMember();
    const head = Buffer.alloc(3 * BLOCK);
    await stored.read(0, head);
    expect(head.equals(Buffer.concat([bulkBlock, first, last]))).toBe(true);
    expect((await stored.extents(0, 2 ** 30)).map(({ zero }) => zero)).toEqual([false, true]);
  });

  it("is integrated under the same id, wherever that is interrupted", async () => {
    const { repository, storage } = await newRepository();
    const { id } = (await repository.create([member(bulk, { oldBlocks, appended: true })])).backup;
    await atEveryStep(
      storage,
      () => repository.integrate(id),
      async (survivor, state) => {
        await expectContent(survivor, id, start);
        expect((await survivor.integrate(id)).members[0].appended).toBe(false);
        expect((await survivor.prune({ maxUnusedPercent: 0 })).freedBytes).toBeGreaterThan(0);
        await expectContent(survivor, id, start);
        expect(await survivor.verify()).toMatchObject({ ok: true, backups: 1 });
        expect([...state.keys("backups/"), ...state.keys("pending/")]).toHaveLength(2);
      },
    );
  });
});
