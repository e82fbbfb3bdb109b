import { execFileSync } from "node:child_process";
import { readFileSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { open } from "node:fs/promises";
import { join } from "node:path";
import { describe, expect, it, onTestFinished } from "vitest";
import { FileDevice } from "../../protocol/file-device.js";
import { Random } from "../support/random.js";
import { scratchDirectory } from "../support/scratch.js";

async function created(size) {
  const path = join(scratchDirectory(), "disk");
  const device = await FileDevice.create(await open(path, "wx+"), size);
  onTestFinished(() => device.close());
  return { path, device };
}

describe("FileDevice", () => {
  it("keeps a new file sparse, past 4 GiB too", async () => {
    const { path, device } = await created(2 ** 33 + 3);
    await device.zero(0, 2 ** 33);
    await device.write(2 ** 33, Buffer.from("end"));
    await device.flush();
    const tail = Buffer.alloc(4, 1);
    await device.read(2 ** 33 - 1, tail);
    expect(tail.toString()).toBe("\0end");
    expect(statSync(path).blocks).toBeLessThan(1000);
  });

  it("applies overlapping changes in the order of the calls", async () => {
    const random = new Random(1);
    const model = Buffer.alloc(300_000);
    const { path, device } = await created(model.length);
    const changes = Array.from({ length: 200 }, () => {
      const offset = random.below(100_000);
      const data = random.bytes(random.pick([10, 200_000]));
      const zero = random.chance(0.3);
      (zero ? data.fill(0) : data).copy(model, offset);
      return zero ? device.trim(offset, data.length) : device.write(offset, data);
    });
    await Promise.all(changes);
    expect(readFileSync(path).equals(model)).toBe(true);
  });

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
