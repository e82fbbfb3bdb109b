import { chownSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { describe, expect, test } from "vitest";
import { startDaemon } from "../support/daemon.js";
import { scratchDirectory } from "../support/scratch.js";
import { NOBODY, notRoot } from "../support/users.js";
import { readBytes, withClient } from "./clients.js";

describe("the daemon's process", () => {
  test("a second daemon on the directory is refused, and the first goes on", async () => {
    const daemon = await startDaemon(["--lun", "db:1M"]);
    const second = await daemon.tryCli("serve", "--data", daemon.directory);

    expect(second.exitCode).toBe(1);
    expect(second.stderr).toContain(daemon.directory);
    expect(await daemon.call("status")).toHaveProperty("seq");
    expect(await readBytes(daemon.uri("db"), 0, 512)).toEqual(Buffer.alloc(512));
  });

  test.for(["SIGTERM", "SIGINT"] as const)(
    "%s exits 0 with clients connected, keeping writes",
    async (signal) => {
      const daemon = await startDaemon(["--lun", "db:1M"]);
      const data = Buffer.from("answered, never flushed");
      const control = await daemon.connect();
      await withClient(daemon.uri("db"), async (client) => {
        await client.write(5000, data);
        daemon.service.signal(signal);
        expect(await daemon.service.exited).toEqual({ code: 0, signal: null });
      });
      control.close();

      await daemon.start();
      expect(await readBytes(daemon.uri("db"), 5000, data.length)).toEqual(data);
    },
  );
});

describe.skipIf(notRoot())("root", () => {
  test("is kept out of another user's store, and told how to run the command", async () => {
    const daemon = await startDaemon(["--lun", "db:1M"]);
    await daemon.stop();
    const { directory } = daemon;
    await execa("chown", ["-R", `${NOBODY}`, directory]);
    for (const command of ["check --salvage", "serve"]) {
      const { exitCode, stderr } = await daemon.tryCli(...command.split(" "));
      expect(stderr).toContain("belongs to the user nobody");
      expect(stderr).toContain(`run: runuser -u nobody -- retrolun ${command} --data ${directory}`);
      expect(exitCode).toBe(1);
    }
    expect((await execa("find", [directory, "-uid", "0"])).stdout).toBe("");

    await execa("chown", ["-R", "0", join(directory, "store")]);
    await daemon.cli("check");
  });

  test("makes no store in another user's directory, even if that user has no name", async () => {
    const directory = scratchDirectory();
    chownSync(directory, 54_321, 54_321);
    await expect(startDaemon([], { directory })).rejects.toThrow(/the user 54321.*sudo -u '#54321' retrolun/);
    expect(readdirSync(directory)).toEqual([]);
  });
});
