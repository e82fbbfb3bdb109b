import * as fs from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { BackupRepository, DirectoryStorage } from "../../../protocol/backup/index.js";
import { listObjects } from "../../../protocol/storage/object-storage.js";
import { scratchDirectory } from "../../support/scratch.js";
import { expectContent, MiB, makeChain } from "../backup/fixtures.js";

describe("DirectoryStorage", () => {
  it("puts, gets ranges and deletes, closed to other users", async () => {
    const storage = new DirectoryStorage(join(scratchDirectory(), "new/repository"));
    expect(await storage.list("")).toEqual({ objects: [] });
    expect(await storage.get("a/b")).toBeUndefined();
    await storage.delete("a/b");
    const rivals = await Promise.all(
      ["0123", "0123"].map((text) => storage.putIfAbsent("a/b", Buffer.from(text))),
    );
    expect(rivals.sort()).toEqual([false, true]);
    expect(String(await storage.get("a/b", { offsetBytes: 2, lengthBytes: 9 }))).toBe("23");
    expect(await storage.get("a/b", { offsetBytes: 9, lengthBytes: 9 })).toHaveLength(0);
    await storage.put("a/b", Buffer.from("new"));
    expect(String(await storage.get("a/b"))).toBe("new");
    for (const path of ["", "a", "a/b"])
      expect(fs.statSync(join(storage.location, path)).mode & 0o077).toBe(0);
    await storage.delete("a/b");
    expect(fs.readdirSync(join(storage.location, "a"))).toEqual([]);
  });

  it("lists in order across pages and directories", async () => {
    const storage = new DirectoryStorage(scratchDirectory());
    const keys = Array.from({ length: 1100 }, (_, index) => `p/${["a/", "a-", "a0/b/"][index % 3]}${index}`);
    for (const directory of ["p/a", "p/a0/b"])
      fs.mkdirSync(join(storage.location, directory), { recursive: true });
    for (const key of [...keys, "other"]) fs.writeFileSync(join(storage.location, key), "");
    for (const prefix of ["p/", "p/a/10"]) {
      const listed = [];
      for await (const { key } of listObjects(storage, prefix)) listed.push(key);
      expect(listed).toEqual(keys.filter((key) => key.startsWith(prefix)).sort());
    }
  });

  it("says why it cannot write", async () => {
    const path = join(scratchDirectory(), "file");
    fs.writeFileSync(path, "");
    await expect(BackupRepository.open(new DirectoryStorage(path), { create: true })).rejects.toMatchObject({
      reason: "CANNOT_WRITE",
      message: expect.stringContaining("not a directory"),
    });
  });

  it("holds a repository, whose half-written files prune removes", async () => {
    const storage = new DirectoryStorage(scratchDirectory());
    const repository = await BackupRepository.open(storage, { create: true });
    const [id, content] = [...(await makeChain(repository, 3, MiB, 0.3))].at(-1)!;
    const draft = join(storage.location, "packs/.retrolun-0123456789abcdef.partial");
    fs.writeFileSync(draft, "half");
    await repository.prune({ keepLast: 1 });
    expect(fs.existsSync(draft)).toBe(false);
    await expectContent(await BackupRepository.open(storage), id, content);
    const report = await repository.verify();
    expect(report.ok).toBe(true);
    expect(report.packBytes).toBeLessThan(1.01 * MiB);
  });
});
