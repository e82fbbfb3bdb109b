import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { describe, expect, it } from "vitest";
import { NbdClient } from "../../protocol/nbd/index.js";
import { RETROLUN_BIN } from "../../scripts/rigs/project.js";
import { type Daemon, startDaemon } from "../support/daemon.js";
import { scratchDirectory } from "../support/scratch.js";
import { missing } from "../support/tools.js";

async function write(daemon: Daemon, offset: number, data: Buffer) {
  const client = await NbdClient.connect(daemon.uri("db"));
  await client.write(offset, data);
  await client.flush();
  await client.close();
}

describe("the retrolun command", () => {
  it("exits 2 on bad usage and 1 on failure, with one line that names the cause", async () => {
    const daemon = await startDaemon(["--lun", "db:1M"]);
    const fails = async (exitCode: number, message: RegExp, ...args: string[]) => {
      const result = await daemon.tryCli(...args);
      expect(result).toMatchObject({
        exitCode,
        stdout: "",
        stderr: expect.stringMatching(/^retrolun: [^\n]+$/),
      });
      expect(result.stderr).toMatch(message);
    };
    await fails(2, /unknown command/, "lun", "creat");
    await fails(2, /"big" is not a size/, "lun", "create", "x", "big");
    await fails(2, /a\\u000a\\u001bb/, "lun", "create", "a\n\x1bb", "1M");
    await fails(2, /NAME:SIZE/, "serve", "--lun", "db");
    await fails(1, /already exists/, "lun", "create", "db", "1M");
    await fails(1, /another retrolun/, "serve");
    expect(await daemon.json("status")).toMatchObject({ luns: 1 });
    expect(await daemon.stop()).toMatchObject({ code: 0 });
    await fails(1, /no daemon is running.*retrolun serve.*systemctl start retrolun/, "status");
    await fails(2, /not a size/, "lun", "create", "x", "big");
  });

  it("keeps marks and snapshots through kill -9, but not marks that revert on close", async () => {
    const config = join(scratchDirectory(), "retrolun.toml");
    writeFileSync(config, '[luns]\ndb = "1M"\n');
    const daemon = await startDaemon(["--config", config]);
    await daemon.cli("mark", "db", "--read-only");
    await daemon.cli("snapshot", "create", "db@a");
    const holder = daemon.tryCli("mark", "db", "--hidden", "--revert-on-close");
    await expect
      .poll(() => daemon.call("lun.show", { name: "db" }), { timeout: 30_000 })
      .toMatchObject({ hidden: true });
    await daemon.kill();
    expect((await holder).exitCode).toBe(1);
    await daemon.start();
    expect(await daemon.json("lun", "show", "db")).toMatchObject({
      hidden: false,
      readOnly: true,
      snapshots: 1,
    });
  });

  it("shows history to people, and prints an undo command that works", async () => {
    const daemon = await startDaemon(["--lun", "db:1M"]);
    await daemon.cli("snapshot", "create", "db@empty");
    await write(daemon, 8192, Buffer.alloc(4096, 1));
    await daemon.cli("bookmark", "add", "db", "note=a,\x1b[2J");
    expect(await daemon.cli("bookmark", "list", "db")).toContain("note=a\\,\\u001b[2J");
    expect(await daemon.cli("timeline", "db", "--from", "-1h")).toMatch(
      /4 KiB written.*█.*snapshots +S.*bookmarks +b.*db@empty/s,
    );
    const undo = /To undo: retrolun (.*)/.exec(await daemon.cli("revert", "db@empty", "--force"))![1]!;
    expect(await daemon.cli("diff", "db@empty", "db")).toMatch(/^0 B changed/);
    await daemon.cli(...undo.split(" "));
    expect((await daemon.json("diff", "db@empty", "db")).extents).toEqual([
      { offset: 8192, length: 4096, zero: false },
    ]);
  });

  it("reads a local time in the user's zone, not the daemon's", async () => {
    const daemon = await startDaemon(["--lun", "db:1M"], { env: { TZ: "UTC" } });
    const { time } = await daemon.call<{ time: string }>("status");
    const inTokyo = new Date(Date.parse(time) + 9 * 3_600_000).toISOString().slice(0, -1);
    const args = [RETROLUN_BIN, "--data", daemon.directory, "uri", `db@time:${inTokyo}`];
    const { stdout } = await execa(process.execPath, args, { env: { TZ: "Asia/Tokyo" } });
    expect(decodeURIComponent(stdout)).toContain(`db@time:${time}`);
  });

  it("exits 1 when scrub finds damage, and names the range", async () => {
    const daemon = await startDaemon(["--lun", "db:1M"]);
    const data = Buffer.alloc(4096, "precious");
    await write(daemon, 40_960, data);
    expect(await daemon.cli("scrub")).toMatch(/no damage/);
    await daemon.stop();
    const log = join(daemon.directory, "store/log");
    for (const path of readdirSync(log).map((name) => join(log, name))) {
      const bytes = readFileSync(path);
      const at = bytes.indexOf(data);
      if (at >= 0) writeFileSync(path, bytes.fill(0, at + 9, at + 10));
    }
    await daemon.start();
    expect(await daemon.tryCli("scrub")).toMatchObject({
      exitCode: 1,
      stdout: expect.stringMatching(/db +40960 +4096/),
    });
  });
});

describe.skipIf(missing("nbdinfo"))("a backup tool", () => {
  it("reads the dirty bitmap, also after a crash", async () => {
    const daemon = await startDaemon(["--lun", "db:8T"]);
    await daemon.call("snapshot.create", { snapshots: ["db@full"] });
    await write(daemon, 2 ** 42 + 1, Buffer.from("x"));
    await daemon.kill();
    await daemon.start();
    const { stdout } = await execa("nbdinfo", ["--json", "--map=qemu:dirty-bitmap:full", daemon.uri("db")]);
    const dirty = JSON.parse(stdout).filter(({ type }: { type: number }) => type === 1);
    expect(dirty).toMatchObject([{ offset: 2 ** 42, length: 4096 }]);
  });
});
