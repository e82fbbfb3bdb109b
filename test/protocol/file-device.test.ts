import { execFileSync } from "node:child_process";
import { truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it, onTestFinished } from "vitest";
import { FileDevice } from "../../protocol/file-device.js";
import { scratchDirectory } from "../support/scratch.js";

describe("FileDevice", () => {
  it("opens read-only, and fails when the file shrinks", async () => {
    const path = join(scratchDirectory(), "disk");
    writeFileSync(path, "abcdef");
    const device = await FileDevice.open(path);
    onTestFinished(() => device.close());
    expect(() => device.write(0, Buffer.alloc(1))).toThrow(expect.objectContaining({ code: "EPERM" }));
    truncateSync(path, 2);
    await expect(device.read(0, Buffer.alloc(6))).rejects.toMatchObject({ code: "EIO" });
  });

  it("refuses a folder and a FIFO", async () => {
    const directory = scratchDirectory();
    execFileSync("mkfifo", [join(directory, "fifo")]);
    for (const path of [directory, join(directory, "fifo")]) {
      await expect(FileDevice.open(path)).rejects.toMatchObject({ reason: "NOT_A_FILE" });
    }
  });
});
