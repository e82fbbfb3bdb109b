import { randomBytes } from "node:crypto";
import { chmodSync, existsSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { withoutRoot } from "../../support/users.js";
import { BLOCK, fill, PATIENT, refused } from "../rig.js";
import { desk, MIB, run } from "./commands.js";

function filesIn(folder: string) {
  const paths = readdirSync(folder, { recursive: true, encoding: "utf8" }).map((name) => join(folder, name));
  return paths.filter((path) => statSync(path).isFile());
}

const bytesIn = (folder: string) => filesIn(folder).reduce((sum, path) => sum + statSync(path).size, 0);

async function backupDesk() {
  const at = await desk();
  const repo = at.path("repo");
  await at.put("db", 0, randomBytes(MIB));
  return {
    ...at,
    repo,
    /** Also checks that it restores to what the LUN holds. */
    async backUp(...flags: string[]) {
      const { id, members } = await at.json("backup", "create", "db", repo, ...flags);
      await at.json("backup", "restore", repo, "--to-file", at.path("db.img"), "--overwrite");
      expect(readFileSync(at.path("db.img")).equals(await at.content("db"))).toBe(true);
      return { id, ...members[0] };
    },
  };
}

describe("backups", () => {
  it("read and store at most 2% after a 1% change, and nothing for a trim", async () => {
    const { rig, put, repo, backUp, snapshots } = await backupDesk();
    const size = 3000 * BLOCK;
    await rig.call("lun.resize", { name: "db", size });
    await put("db", 0, randomBytes(size));
    const full = await backUp();
    const before = bytesIn(repo);
    const client = await rig.connect("db");
    for (let block = 37; block < 3000; block += 100) await client.write(block * BLOCK, randomBytes(BLOCK));
    const second = await backUp();
    expect(second).toMatchObject({ parent: full.id, readBytes: size / 100 });
    expect(bytesIn(repo) - before).toBeLessThanOrEqual(size / 50);
    await client.trim(MIB, 8 * MIB);
    expect(await backUp()).toMatchObject({ parent: second.id, readBytes: 0 });
    expect(snapshots("db")).toEqual([expect.stringMatching(/^backup-/)]);
  });

  it("stay incremental and right after a restart, a resize and a revert, without history", async () => {
    const { rig, put, backUp } = await backupDesk();
    await rig.call("lun.set", { name: "db", keep: 0 });
    await rig.call("snapshot.create", { snapshots: ["db@old"] });
    await put("db", 9000, randomBytes(9000));
    let last = await backUp();
    const resize = (size: number) => rig.call("lun.resize", { name: "db", size, force: true });
    for (const change of [
      () => rig.restart(),
      () => resize(300_001).then(() => resize(MIB)),
      () => resize(100_001),
      () => resize(2 * MIB),
      () => rig.call("revert", { points: ["db@old"], force: true }),
    ]) {
      await change();
      await rig.call("gc");
      const next = await backUp();
      expect(next.parent).toBe(last.id);
      last = next;
    }
  });

  it("are full, and say so, when the base is gone; and have a base for each repository", async () => {
    const { rig, json, attempt, path, repo, backUp, snapshots } = await backupDesk();
    await backUp();
    const [base] = snapshots("db");
    await rig.call("snapshot.delete", { snapshot: `db@${base}` });
    await rig.write("db", 7);
    await rig.call("snapshot.create", { snapshots: [`db@${base}`] });
    expect(await attempt("backup", "create", "db", repo)).toMatchObject({
      stdout: expect.stringContaining("db: full"),
      stderr: expect.stringContaining("this one is full"),
    });
    await json("backup", "create", "db", path("other"));
    expect(await backUp()).toMatchObject({ readBytes: 0 });
    expect(await backUp("--full")).toMatchObject({ readBytes: MIB });
  });

  it("build on a named snapshot, and make no copy of it that lacks its masks", async () => {
    const { rig, json, repo, backUp, snapshots } = await backupDesk();
    await rig.call("snapshot.create", { snapshots: ["db@secret"] });
    await json("backup", "create", "db@secret", repo);
    expect(snapshots("db")).toEqual(["secret"]);
    expect(await backUp()).toMatchObject({ readBytes: 0 });
  });

  it("hold a set at one moment while it is written", async () => {
    const { rig, json, fails, repo } = await backupDesk();
    await rig.call("lun.create", { name: "wal", size: "1M", keep: 0 });
    const clients = [await rig.connect("wal"), await rig.connect("db")];
    await fill(clients[1]!, 0);
    let writing = true;
    const writer = (async () => {
      for (let turn = 1; writing; turn++) for (const client of clients) await fill(client, turn % 256);
    })();
    await json("backup", "create", "db", "wal", repo).finally(() => {
      writing = false;
    });
    await writer;
    await fails(/choose one of: db, wal/, "backup", "restore", repo, "new");
    for (const name of ["db", "wal"]) await json("backup", "restore", repo, `${name}2`, "--member", name);
    expect([0, 1]).toContain(((await rig.read("wal2"))! - (await rig.read("db2"))! + 256) % 256);
  });

  it("restore chosen ranges", async () => {
    const { json, fails, content, repo, backUp } = await backupDesk();
    await backUp();
    await json(
      "backup",
      "restore",
      repo,
      "part",
      "--range",
      "512k:10",
      "--range",
      "100:5000",
      "--range",
      "4k:4k",
    );
    const [whole, expected] = [await content("db"), Buffer.alloc(MIB)];
    whole.copy(expected, 100, 100, 8192);
    whole.copy(expected, MIB / 2, MIB / 2, MIB / 2 + 10);
    expect((await content("part")).equals(expected)).toBe(true);
    await fails(/passes the end/, "backup", "restore", repo, "far", "--range", "1M:1");
    expect(await fails(/not a range/, "backup", "restore", repo, "far", "--range", "1M")).toBe(2);
  });

  it("find a flipped byte without a daemon, and restore nothing from it", async () => {
    const { rig, fails, path, repo, backUp, expectLuns } = await backupDesk();
    await backUp();
    expect((await run("backup", "verify", repo)).exitCode).toBe(0);
    const pack = filesIn(repo).sort((one, other) => statSync(other).size - statSync(one).size)[0]!;
    const bytes = readFileSync(pack);
    bytes[MIB / 2]! ^= 1;
    writeFileSync(pack, bytes);
    await fails(/packs\//, "backup", "restore", repo, "new");
    await expectLuns("db");
    await rig.daemon.close();
    await fails(/damaged/, "backup", "verify", repo);
    await fails(/packs\//, "backup", "restore", repo, "--to-file", path("new.img"));
    expect(existsSync(path("new.img"))).toBe(false);
  });

  it("are listed and pruned", async () => {
    const { put, json, repo, backUp } = await backupDesk();
    const first = await backUp();
    await put("db", 0, randomBytes(MIB / 2));
    const second = await backUp();
    await json("backup", "prune", repo, "--keep-last", "1", "--dry-run");
    expect((await json("backup", "list", repo)).backups).toHaveLength(2);
    expect(await json("backup", "prune", repo, "--keep-last", "1")).toMatchObject({ removed: [first.id] });
    expect((await backUp()).parent).toBe(second.id);
  });

  it("leave no snapshot or repository after a failure", async () => {
    const { fails, path, repo, snapshots } = await backupDesk();
    await fails(/no LUN/, "backup", "create", "db", "absent", repo);
    expect(existsSync(repo)).toBe(false);
    writeFileSync(path("file"), "");
    await fails(/file/, "backup", "create", "db", path("file"));
    await expect.poll(() => snapshots("db"), PATIENT).toEqual([]);
  });

  it("are not served from a repository that the daemon may not read, and it says so", async () => {
    const { rig, repo, backUp } = await backupDesk();
    await backUp();
    chmodSync(repo, 0);
    const serving = withoutRoot(() => rig.call("backup.serve", { name: "old", repository: repo }));
    await refused(
      serving.finally(() => chmodSync(repo, 0o700)),
      "PERMISSION_DENIED",
      /daemon \(user id \d+\) may not read the repository ".*repo"/,
    );
  });

  it("are served read-only, with marks and masks, across a restart", async () => {
    const { rig, json, fails, content, repo, backUp } = await backupDesk();
    await backUp();
    const then = await content("db");
    await json("backup", "serve", repo, "old");
    await fails(/already exists/, "backup", "serve", repo, "db");
    await rig.write("db", 1);
    await backUp();
    await rig.restart();
    expect((await content("old")).equals(then)).toBe(true);
    await expect(rig.connect(rig.tcp("old"))).rejects.toThrow();
    expect((await rig.connect("old")).readOnly).toBe(true);
    await json("mark", "old", "--hidden");
    await expect(rig.connect("old")).rejects.toThrow();
    await refused(rig.call("backup.unserve", { name: "old" }), "LUN_IN_USE");
    await json("backup", "unserve", "old", "--force");
    expect(await json("backup", "served")).toEqual({ exports: [] });
  });
});
