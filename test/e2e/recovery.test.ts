import { accessSync, constants, existsSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { describe, expect, it, onTestFinished } from "vitest";
import { startDaemon } from "../support/daemon.js";
import { scratchDirectory } from "../support/scratch.js";
import { findTool, missing, unavailable } from "../support/tools.js";

function lacksFuse() {
  try {
    accessSync("/dev/fuse", constants.R_OK | constants.W_OK);
    return false;
  } catch {
    return unavailable("/dev/fuse");
  }
}

/** Shows an export as a file until `unmount`. */
async function mount(uri: string) {
  const directory = join(scratchDirectory(), "mount");
  mkdirSync(directory);
  const ready = `${directory}.pid`;
  const fuse = execa("nbdfuse", ["--pidfile", ready, join(directory, "disk"), uri], { reject: false });
  const unmount = async () => {
    fuse.kill();
    await fuse;
  };
  onTestFinished(unmount);
  await expect.poll(() => existsSync(ready), { timeout: 30_000 }).toBe(true);
  return { path: join(directory, "disk"), unmount };
}

const run = async (tool: string, args: string[], input?: string) =>
  (await execa(findTool(tool)!, args, { input })).stdout;

// The database is the whole LUN, so there is no room for a journal file beside it.
const sql = async (path: string, statements: string) =>
  (await run("sqlite3", ["-bail", path, "PRAGMA journal_mode=MEMORY", statements])).split("\n").slice(1);

describe.skipIf(missing("nbdfuse", "nbdcopy", "sqlite3", "mke2fs", "debugfs", "e2fsck") || lacksFuse())(
  "files and their SQLite database",
  () => {
    it("come back by file version as a pair that agrees", async () => {
      const daemon = await startDaemon(["--lun", "files:8M", "--lun", "db:4M"]);
      const scratch = scratchDirectory();
      const schema =
        "CREATE TABLE files(path PRIMARY KEY, version, content); CREATE TABLE audit(version, noise); CREATE INDEX noise ON audit(noise)";
      await sql(join(scratch, "empty.db"), schema);
      await run("nbdcopy", ["--flush", join(scratch, "empty.db"), daemon.uri("db")]);
      const [files, db] = [await mount(daemon.uri("files")), await mount(daemon.uri("db"))];
      await run("mke2fs", ["-q", "-F", "-t", "ext4", files.path]);
      await daemon.cli(
        "dependency",
        "add",
        "docs",
        "--parent",
        "files",
        "--child",
        "db",
        "--key",
        "path",
        "--key",
        "version",
      );
      await daemon.cli("virtual", "create", "restore0", "restore1");

      const contentOf = (version: number) => `draft ${version}. `.repeat(500 * version);
      for (const version of [1, 2, 3]) {
        const draft = join(scratch, "draft");
        writeFileSync(draft, contentOf(version));
        await run("debugfs", ["-w", "-f", "-", files.path], `rm report\nwrite ${draft} report\n`);
        await daemon.cli("bookmark", "file", "files", files.path, "--path", "/report");
        await sql(
          db.path,
          `BEGIN; REPLACE INTO files VALUES('/report', ${version}, readfile('${draft}'));
         INSERT INTO audit SELECT ${version}, randomblob(200) FROM generate_series(1, 300); COMMIT`,
        );
        await daemon.cli("bookmark", "add", "db", "path=/report", `version=${version}`);
      }
      await sql(db.path, "DROP TABLE files");
      await run("debugfs", ["-w", "-R", "rm report", files.path]);
      await Promise.all([files.unmount(), db.unmount()]);
      await daemon.kill();
      await daemon.start();

      expect(await daemon.cli("restore", "docs", "path=/report", "version=2")).toMatch(
        /files@.* restore0.*db@.* restore1/s,
      );
      const [oldFiles, oldDb] = [await mount(daemon.uri("restore0")), await mount(daemon.uri("restore1"))];
      await run("e2fsck", ["-f", "-y", oldFiles.path]);
      const report = await run("debugfs", ["-R", "cat report", oldFiles.path]);
      expect(report).toBe(contentOf(2));
      const checks = "PRAGMA integrity_check; SELECT version, content FROM files; SELECT count(*) FROM audit";
      expect(await sql(oldDb.path, checks)).toEqual(["ok", `2|${report}`, "600"]);
    });
  },
);
