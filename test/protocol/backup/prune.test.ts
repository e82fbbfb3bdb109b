import { execa } from "execa";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import { encodeDocument } from "../../../protocol/backup/document.js";
import { BackupRepository } from "../../../protocol/backup/index.js";
import {
  atEveryStep,
  BLOCK,
  expectContent,
  MiB,
  makeChain,
  member,
  newRepository,
  readAll,
} from "./fixtures.js";

const DAY_MS = 86_400_000;

describe("prune", () => {
  it("gives back the space of overwritten blocks, under an open reader", async () => {
    const { repository, storage } = await newRepository();
    const chain = await makeChain(repository, 4, 4 * MiB, 0.3);
    const [newest, content] = [...chain].at(-1)!;
    const device = await repository.openMember();
    await device.read(0, Buffer.alloc(20 * BLOCK));
    const before = storage.sizeBytes;
    const estimate = await repository.prune({ keepLast: 1, dryRun: true });
    expect(storage.sizeBytes).toBe(before);

    const result = await repository.prune({ keepLast: 1 });
    expect(result).toMatchObject({ removed: [...chain.keys()].slice(0, 3), kept: [newest], warnings: [] });
    expect(storage.sizeBytes).toBeLessThan(4.02 * MiB);
    expect(result.freedBytes / (before - storage.sizeBytes)).toBeCloseTo(1, 2);
    expect(estimate.freedBytes / result.freedBytes).toBeCloseTo(1, 2);
    expect((await readAll(device)).equals(content)).toBe(true);

    await repository.prune({ remove: [newest] });
    expect(storage.keys()).toEqual(["retrolun-repository.json"]);
  });

  it("leaves a little unused space rather than rewriting, and says how much", async () => {
    const { repository } = await newRepository();
    await makeChain(repository, 2, 2 * MiB, 0.02);
    const { unusedBytes } = await repository.prune({ keepLast: 1 });
    expect(unusedBytes).toBeGreaterThan(0);
    expect(await repository.prune({ maxUnusedPercent: 0 })).toMatchObject({
      freedBytes: unusedBytes,
      unusedBytes: 0,
    });
  });

  it("is safe at every step, and the next one finishes the work", async () => {
    const { repository, storage } = await newRepository();
    const chain = await makeChain(repository, 4, 48 * BLOCK, 0.4);
    await atEveryStep(
      storage,
      () => repository.prune({ keepLast: 2 }),
      async (survivor, state) => {
        const ids = (await survivor.list()).backups.map(({ id }) => id);
        expect(ids.slice(-2)).toEqual([...chain.keys()].slice(-2));
        for (const id of ids) await expectContent(survivor, id, chain.get(id)!);
        expect((await survivor.verify()).problems).toEqual([]);
        await survivor.prune({ keepLast: 2 });
        expect(state.keys()).toEqual(storage.keys());
      },
    );
  });

  it.each([
    [{}, []],
    [{ keepLast: 2 }, [1, 2]],
    [{ keepWithinMs: 2.5 * DAY_MS }, [1, 2, 3]],
    [{ keepWithinMs: 0 }, [1, 2, 3]],
    [{ keepLast: 1, keepWithinMs: 4.5 * DAY_MS }, [1]],
    [{ keepLast: 1, member: "web" }, []],
  ])("with %j removes backups %j", async (rules, expected) => {
    let nowMs = Date.UTC(2030, 0, 1);
    const { repository } = await newRepository({ clock: { now: () => nowMs } });
    const ids = [];
    for (const name of ["web", "db", "db", "db", "db"]) {
      ids.push((await repository.create([member(Buffer.alloc(1), { name })])).backup.id);
      nowMs += DAY_MS;
    }
    nowMs += DAY_MS;
    expect((await repository.prune(rules)).removed).toEqual(expected.map((index) => ids[index]));
  });

  it.each([{ keepLast: 0 }, { keepWithinMs: Number.NaN }, { remove: [""] }, { member: "typo", keepLast: 1 }])(
    "refuses %j",
    async (rules) => {
      const { repository, storage } = await newRepository();
      await makeChain(repository, 2, BLOCK, 1);
      const before = storage.keys();
      await expect(repository.prune(rules)).rejects.toMatchObject({ name: "RetrolunError" });
      expect(storage.keys()).toEqual(before);
    },
  );

  it.each(["manifest", "map"])("deletes nothing while a kept backup's %s is damaged", async (part) => {
    const { repository, storage } = await newRepository();
    const chain = await makeChain(repository, 2, 8 * BLOCK, 0.5);
    const [oldest, newest] = chain.keys();
    const manifests = storage.keys(`backups/${newest}`);
    const { pack } = JSON.parse(String(storage.objects.get(manifests[0]!))).content.members[0].map;
    for (const key of part === "map" ? storage.keys(`packs/${pack.slice(0, 2)}/${pack}`) : manifests)
      storage.flip(key, -1);
    const before = storage.keys();
    await expect(repository.prune({ remove: [oldest!] })).rejects.toThrow(`backup ${newest} is damaged`);
    expect(storage.keys()).toEqual(before);
    await repository.prune({ remove: [newest!] });
    expect((await repository.verify()).ok).toBe(true);
    await expectContent(repository, oldest!, chain.get(oldest!)!);
  });

  it("leaves alone a damaged pack, and objects that are not its own", async () => {
    const { repository, storage } = await newRepository();
    await makeChain(repository, 2, 32 * BLOCK, 0.5);
    const bulk = storage.keys("packs/").find((key) => storage.objects.get(key)!.length > 32 * BLOCK)!;
    storage.flip(bulk, -1);
    const foreign = ["backups/notes.txt", "locks/mine", "packs/ab/photo.jpg", "pending/x.json"];
    for (const key of foreign) await storage.put(key, Buffer.from("mine"));
    expect((await repository.prune({ keepLast: 1 })).warnings).toEqual([expect.stringContaining(bulk)]);
    expect(storage.keys()).toEqual(expect.arrayContaining([bulk, ...foreign]));
  });
});

describe("the lock", () => {
  const content = Buffer.alloc(BLOCK, "x");

  /** A backup that has stored the packs of its first member and waits to read its second. */
  async function stalledBackup(repository) {
    const second = member(content, { name: "wal" });
    let creating;
    const resume = await new Promise<() => void>((stalled) => {
      second.device.read = (_, target) =>
        new Promise((resolve) => stalled(() => resolve(void content.copy(target))));
      creating = repository.create([member(content), second]);
    });
    return () => {
      resume();
      return creating;
    };
  }

  it("lets backups run together, and makes prune wait for them", async () => {
    const { repository, storage } = await newRepository();
    const impatient = await BackupRepository.open(storage, { lockWaitMs: 0 });
    const finish = await stalledBackup(repository);
    await impatient.create([member(content)]);
    await expect(impatient.prune()).rejects.toThrow(`in use by backup (process ${process.pid}`);
    const pruning = repository.prune();
    const { backup } = await finish();
    expect((await pruning).kept).toContain(backup.id);
    await expectContent(repository, backup.id, content, "db");
  });

  it("keeps a backup out while prune runs", async () => {
    const { repository, storage } = await newRepository({ lockWaitMs: 0 });
    await makeChain(repository, 2, BLOCK, 1);
    let refusal;
    storage.beforeChange = async (key) => {
      if (key.startsWith("packs/"))
        refusal ??= await repository.create([member(content)]).catch((error) => error);
    };
    await repository.prune({ keepLast: 1 });
    expect(refusal).toMatchObject({ reason: "REPOSITORY_LOCKED" });
  });

  it("expires, and a backup that lost it does not appear", async () => {
    const { repository, storage } = await newRepository();
    const finish = await stalledBackup(repository);
    const later = await BackupRepository.open(storage, { clock: { now: () => Date.now() + 11 * 60_000 } });
    expect((await later.prune()).freedBytes).toBeGreaterThan(0);
    await expect(finish()).rejects.toMatchObject({ reason: "LOCK_LOST" });
    expect((await repository.list()).backups).toEqual([]);
  });

  it("is renewed for as long as a backup takes", async () => {
    vi.useFakeTimers({ toFake: ["setInterval", "clearInterval", "Date"] });
    onTestFinished(() => void vi.useRealTimers());
    const { repository } = await newRepository({ lockWaitMs: 0 });
    const finish = await stalledBackup(repository);
    await vi.advanceTimersByTimeAsync(60 * 60_000);
    await expect(repository.prune()).rejects.toMatchObject({ reason: "REPOSITORY_LOCKED" });
    await expectContent(repository, (await finish()).backup.id, content, "wal");
  });

  it("of a dead process is removed at once, unless that ran on another machine", async () => {
    const { repository, storage } = await newRepository({ lockWaitMs: 0 });
    const finish = await stalledBackup(repository);
    const [key] = storage.keys("locks/");
    const holder = JSON.parse(String(storage.objects.get(key!))).content;
    await finish();
    const child = execa("true");
    await child;
    await storage.put(key!, encodeDocument({ ...holder, pid: child.pid, processSpace: "elsewhere" }));
    await expect(repository.prune()).rejects.toMatchObject({ reason: "REPOSITORY_LOCKED" });
    await storage.put(key!, encodeDocument({ ...holder, pid: child.pid }));
    await repository.prune();
    expect(storage.keys("locks/")).toEqual([]);
  });
});
