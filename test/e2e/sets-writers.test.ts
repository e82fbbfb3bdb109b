import { execFileSync } from "node:child_process";
import { chmodSync, chownSync, cpSync, existsSync, mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { execa } from "execa";
import { describe, expect, it, onTestFinished } from "vitest";
import { textOf } from "../daemon/sets-rig.js";
import { type Daemon, startDaemon } from "../support/daemon.js";
import { scratchDirectory } from "../support/scratch.js";
import { findTool, missing, unavailable } from "../support/tools.js";
import { background } from "./clients.js";

const NOBODY = 65_534;
const POSTGRES = "/usr/lib/postgresql";
const run = async (tool: string, ...args: string[]) => (await execa(findTool(tool)!, args)).stdout;

/** Mounts the export's ext4 through nbdfuse and a loop device, until the test ends. */
async function mount(daemon: Daemon, name: string, { format = false } = {}) {
  const scratch = scratchDirectory();
  chmodSync(scratch, 0o755);
  const [fuse, point, ready] = ["fuse", "root/mnt", "pid"].map((each) => join(scratch, each));
  for (const folder of [fuse, point]) mkdirSync(folder, { recursive: true });
  const nbdfuse = background("nbdfuse", ["--pidfile", ready, join(fuse, "disk"), daemon.uri(name)]);
  onTestFinished(async () => {
    await execa(findTool("fsfreeze")!, ["--unfreeze", join(point, "lost+found")], { reject: false });
    await execa("umount", [point], { reject: false });
    await execa("umount", ["--lazy", fuse], { reject: false });
  });
  await nbdfuse.until("it was ready", () => existsSync(ready));
  if (format) await run("mke2fs", "-q", "-F", "-t", "ext4", join(fuse, "disk"));
  await run("mount", "-o", "loop", join(fuse, "disk"), point);
  return point;
}

async function start() {
  const daemon = await startDaemon(["--lun", "disk:128M"]);
  const point = await mount(daemon, "disk", { format: true });
  const snapshot = () => daemon.call<{ setId: string }>("snapshot.create", { snapshots: ["disk@s"] });
  const restore = async () => {
    await daemon.call("clone", { point: "disk@s", name: "restored" });
    return mount(daemon, "restored");
  };
  const addWriter = (means: object, name = "w") => daemon.call("writer.add", { name, for: "disk", ...means });
  return { daemon, point, snapshot, restore, addWriter };
}

/** The snapshot has the file, which nobody synced, and needs no journal replay. */
async function expectFrozenCopy(daemon: Daemon, point: string) {
  const image = join(scratchDirectory(), "image");
  await run("nbdcopy", daemon.uri("disk@s"), image);
  expect(await run("dumpe2fs", "-h", image)).not.toContain("needs_recovery");
  await run("e2fsck", "-fn", image);
  expect(await run("debugfs", "-R", "cat /note", image)).toBe("unsynced");
  await run("timeout", "-s", "KILL", "20", "touch", join(point, "thawed"));
}

const canMount = process.geteuid?.() === 0 && existsSync("/dev/fuse") && existsSync("/dev/loop-control");

describe.skipIf(
  missing("nbdfuse", "nbdcopy", "mke2fs", "fsfreeze") ||
    (!canMount && unavailable("root, FUSE and loop devices")),
)("on a mounted LUN", () => {
  it("fsfreeze gives a clean filesystem, and leaves alone a freeze that is not its own", async () => {
    const { daemon, point, snapshot, addWriter } = await start();
    await daemon.cli("writer", "add", "fs", "--for", "disk", "--fsfreeze", point);
    writeFileSync(join(point, "note"), "unsynced");
    await snapshot();
    await expectFrozenCopy(daemon, point);

    await daemon.call("snapshot.delete", { snapshot: "disk@s" });
    await run("fsfreeze", "--freeze", point);
    await expect(snapshot()).rejects.toThrow(/"fs" failed at freeze/);
    await run("fsfreeze", "--unfreeze", point);
    mkdirSync(join(point, "folder"));
    await addWriter({ fsfreeze: join(point, "folder") }, "a");
    await expect(snapshot()).rejects.toThrow(/nothing is mounted/);
  });

  it("fsfreeze refuses the filesystem that holds the daemon's own data", async () => {
    const { point } = await start();
    const inner = await startDaemon(["--lun", "disk:1M", "--max-size", "32M"], {
      directory: join(point, "data"),
    });
    await inner.call("writer.add", { name: "fs", for: "disk", fsfreeze: point });
    await expect(inner.call("snapshot.create", { snapshots: ["disk@s"] })).rejects.toThrow(/freeze itself/);
  });

  it.skipIf(missing("sqlite3"))(
    "SQLite is locked while frozen, and its unsynced commits are kept",
    async () => {
      const { point, snapshot, restore, addWriter } = await start();
      const [name, log] = ["it's a?.db", join(scratchDirectory(), "log")];
      const application = background("sqlite3", [join(point, name)]);
      application.send(
        "PRAGMA journal_mode=WAL; PRAGMA synchronous=OFF; CREATE TABLE t(n); INSERT INTO t VALUES (41), (1); SELECT 'done';\n",
      );
      await application.until("it had written", () => application.output.includes("done"));
      await addWriter({ sqlite: join(point, name) });
      await addWriter(
        { freeze: `sqlite3 "${join(point, name)}" 'INSERT INTO t VALUES (5)' 2>${log}; true`, thaw: "true" },
        "probe",
      );
      await snapshot();
      expect(textOf(log)).toContain("locked");
      await run("sqlite3", join(point, name), "INSERT INTO t VALUES (7)");
      const restored = join(await restore(), name);
      expect(await run("sqlite3", restored, "PRAGMA integrity_check", "SELECT sum(n) FROM t")).toBe("ok\n42");
    },
  );

  it.skipIf(!existsSync(POSTGRES) && unavailable("postgresql"))(
    "PostgreSQL starts from the snapshot with its rows",
    async () => {
      const { daemon, point, snapshot, restore, addWriter } = await start();
      const bin = join(POSTGRES, readdirSync(POSTGRES).at(-1)!, "bin");
      const user = { uid: NOBODY, gid: NOBODY, cwd: "/" };
      const serve = async (folder: string) => {
        const options = [
          "-c",
          "listen_addresses=",
          "-c",
          "synchronous_commit=off",
          "-c",
          "shared_buffers=1MB",
        ];
        const server = background(
          join(bin, "postgres"),
          ["-D", join(folder, "pg"), "-k", folder, ...options],
          user,
        );
        await server.until("it was ready", () => server.output.includes("ready to accept"));
        onTestFinished(async () => {
          server.signal("SIGQUIT");
          await server.exited;
        });
        return { server, connection: `host=${folder} user=admin dbname=postgres` };
      };
      chownSync(point, NOBODY, NOBODY);
      await execa(
        join(bin, "initdb"),
        ["-D", join(point, "pg"), "-U", "admin", "--no-sync", "--wal-segsize=1", "--no-locale"],
        user,
      );
      await run("sync", "--file-system", point);
      const { server, connection } = await serve(point);
      await run("psql", connection, "-c", "CREATE TABLE t AS SELECT generate_series(1, 1000) n");
      await addWriter({ postgres: connection });
      const { setId } = await snapshot();
      await run("psql", connection, "-c", "DELETE FROM t");
      expect(server.output).toContain("checkpoint complete");
      expect((await daemon.call("set.document", { setId })).document).toMatch(
        /key="redoLsn" value="0\/[0-9A-F]+"/,
      );
      server.signal("SIGQUIT");
      await server.exited;
      const restored = await serve(await restore());
      expect(await run("psql", restored.connection, "-Atc", "SELECT count(*) FROM t")).toBe("1000");
    },
  );

  it.skipIf(missing("qemu-ga", "unshare", "chroot"))("qemu-guest-agent freezes and thaws", async () => {
    const { daemon, point, snapshot, addWriter } = await start();
    // The agent thaws every filesystem that it can see, so it gets a root in which there is only ours.
    const root = dirname(point);
    const agent = findTool("qemu-ga")!;
    for (const path of [agent, ...execFileSync("ldd", [agent], { encoding: "utf8" }).match(/\/\S+/g)!])
      cpSync(path, join(root, path), { dereference: true });
    mkdirSync(join(root, "proc"));
    const inside = [
      "--mount",
      `--root=${root}`,
      "--mount-proc",
      agent,
      "-m",
      "unix-listen",
      "-p",
      "/agent.sock",
      "-t",
      "/",
    ];
    const guest = background("unshare", inside);
    await guest.until("it listened", () => existsSync(join(root, "agent.sock")));
    const mounts = textOf(`/proc/${guest.pid}/mountinfo`).trim().split("\n");
    expect(mounts.map((line) => line.split(" ")[4]).sort()).toEqual(["/mnt", "/proc"]);

    const guestAgent = join(root, "agent.sock");
    await addWriter({ guestAgent, guestMounts: ["/mnt", "/absent"] });
    await expect(snapshot()).rejects.toThrow(/froze only 1/);
    await daemon.call("writer.delete", { name: "w" });
    await addWriter({ guestAgent, guestMounts: ["/mnt"] });
    writeFileSync(join(point, "note"), "unsynced");
    await snapshot();
    await expectFrozenCopy(daemon, point);
  });
});
