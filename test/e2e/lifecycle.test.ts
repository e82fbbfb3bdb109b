import { describe, expect, test } from "vitest";
import { startDaemon } from "../support/daemon.js";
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
