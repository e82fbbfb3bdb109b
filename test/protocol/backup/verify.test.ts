import { createHash } from "node:crypto";
import { describe, expect, it } from "vitest";
import { BackupRepository } from "../../../protocol/backup/index.js";
import { RetrolunError } from "../../../protocol/errors.js";
import { MemoryStorage } from "../../support/memory-storage.js";
import { BLOCK, expectContent, makeChain, member, newRepository, readAll } from "./fixtures.js";

describe("verify", () => {
  it("finds and names a flipped byte anywhere, and no read returns it", async () => {
    const { repository, storage } = await newRepository();
    const content = Buffer.alloc(2 * BLOCK, "compressible");
    const { backup } = await repository.create([member(content)]);
    for (const [key, { length }] of storage.objects) {
      // Every byte of a pack, and every byte at the edges of a document.
      const step = (position) => (key.endsWith(".json") && position > 90 && position < length - 12 ? 9 : 1);
      for (let position = 0; position < length; position += step(position)) {
        const damaged = storage.copy();
        damaged.flip(key, position);
        const opened = await BackupRepository.open(damaged);
        const { problems, damagedBackups } = await opened.verify();
        expect(
          problems.map(({ object }) => object),
          `byte ${position}`,
        ).toEqual([key]);
        const reading = expectContent(opened, backup.id, content);
        await (key.startsWith("packs/") ? expect(reading).rejects.toThrow(key) : reading);
        expect(damagedBackups).toEqual(key.startsWith("packs/") ? [backup.id] : []);
      }
    }
  });

  it.each(["missing", "empty", "cut", "lengthened", "flipped", "swapped"])(
    "names each %s object and exactly the backups that it spoils",
    async (fault) => {
      const { repository, storage } = await newRepository();
      const chain = await makeChain(repository, 3, 40 * BLOCK, 0.3);
      const keys = storage.keys();
      for (const [index, key] of keys.entries()) {
        const damaged = storage.copy();
        const bytes = damaged.objects.get(key)!;
        if (fault === "missing") damaged.objects.delete(key);
        if (fault === "empty" || fault === "cut")
          damaged.objects.set(key, bytes.subarray(0, fault === "cut" ? -1 : 0));
        if (fault === "lengthened") damaged.objects.set(key, Buffer.concat([bytes, Buffer.from("\n")]));
        if (fault === "flipped") damaged.flip(key, -1);
        if (fault === "swapped") damaged.objects.set(key, storage.objects.get(keys.at(index - 2)!)!);
        const opened = await BackupRepository.open(damaged);
        const report = await opened.verify();
        expect(report.problems.map(({ object }) => key.startsWith(object))).toEqual([true]);
        const spoiled = [];
        for (const [backup, content] of chain) {
          const restored = await readAll(await opened.openMember({ backup })).catch((error) => error.reason);
          if (restored === "BACKUP_DAMAGED") spoiled.push(backup);
          else expect(restored.equals(content)).toBe(true);
        }
        expect(report.damagedBackups).toEqual(spoiled);
      }
    },
  );

  it("checks one backup alone, and needs no right to write", async () => {
    const { repository, storage } = await newRepository();
    const [first] = (await makeChain(repository, 1, 8 * BLOCK, 0)).keys();
    const own = storage.keys("packs/");
    await makeChain(repository, 1, 8 * BLOCK, 0);
    storage.flip(storage.keys("packs/").find((key) => !own.includes(key))!, -1);
    storage.beforeChange = () => Promise.reject(new RetrolunError("CANNOT_WRITE", "read-only"));
    expect(await repository.verify({ backup: first })).toMatchObject({ ok: true, backups: 1, packs: 2 });
    expect((await repository.verify()).ok).toBe(false);
  });

  it("does not pass an older backup off as the newest when both manifests are lost", async () => {
    const { repository, storage } = await newRepository();
    const newest = [...(await makeChain(repository, 2, BLOCK, 1)).keys()][1]!;
    for (const key of storage.keys(`backups/${newest}`)) storage.flip(key, 100);
    expect((await repository.list()).unreadable).toEqual([newest]);
    expect((await repository.verify()).damagedBackups).toEqual([newest]);
    await expect(repository.openMember()).rejects.toThrow(/may be the newest/);
  });
});

describe("opening", () => {
  it("refuses what is not a repository, and a newer format untouched", async () => {
    const storage = new MemoryStorage();
    await expect(BackupRepository.open(storage)).rejects.toMatchObject({ reason: "NOT_A_REPOSITORY" });
    const content = '{"version":2}';
    const sha256 = createHash("sha256").update(content).digest("hex");
    await storage.put(
      "retrolun-repository.json",
      Buffer.from(`{"sha256":"${sha256}","content":${content}}\n`),
    );
    storage.beforeChange = () => expect.unreachable();
    await expect(BackupRepository.open(storage, { create: true })).rejects.toMatchObject({
      reason: "NEWER_FORMAT",
    });
  });
});
