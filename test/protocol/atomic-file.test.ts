import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeEach, describe, expect, it, vi } from "vitest";
import { writeAllAtomically, writeAtomically } from "../../protocol/atomic-file.js";
import { scratchDirectory } from "../support/scratch.js";

describe("writeAtomically", () => {
  let directory;
  let path;
  const fill = (handle) => handle.writeFile("new");
  beforeEach(() => {
    directory = scratchDirectory();
    path = join(directory, "out");
  });

  it("names the file only when it is complete", async () => {
    await writeAtomically(path, async (handle) => {
      await fill(handle);
      expect(existsSync(path)).toBe(false);
    });
    expect(readdirSync(directory)).toEqual(["out"]);
    expect([readFileSync(path, "utf8"), statSync(path).mode & 0o777]).toEqual(["new", 0o600]);
  });

  it("leaves nothing after a failure or an abort", async () => {
    await expect(writeAtomically(path, () => Promise.reject(new Error("full")))).rejects.toThrow("full");
    await expect(writeAtomically(path, fill, { signal: AbortSignal.abort() })).rejects.toThrow("abort");
    expect(readdirSync(directory)).toEqual([]);
  });

  it("replaces only when asked, and only a regular file", async () => {
    writeFileSync(path, "old");
    await expect(writeAtomically(path, fill)).rejects.toMatchObject({ reason: "FILE_EXISTS" });
    expect(readFileSync(path, "utf8")).toBe("old");
    await writeAtomically(path, fill, { replace: true });
    expect(readFileSync(path, "utf8")).toBe("new");
    await expect(writeAtomically(directory, fill, { replace: true })).rejects.toThrow("not a regular file");
  });

  it("takes back a group when one name was taken meanwhile", async () => {
    const writing = writeAllAtomically([join(directory, "first"), path], async () =>
      writeFileSync(path, "old"),
    );
    await expect(writing).rejects.toMatchObject({ reason: "FILE_EXISTS" });
    expect([readdirSync(directory), readFileSync(path, "utf8")]).toEqual([["out"], "old"]);
  });

  it("fails when a sync fails while the file is being filled", async () => {
    const writing = writeAtomically(path, async (handle) => {
      const datasync = vi.spyOn(handle, "datasync").mockRejectedValueOnce(new Error("lost pages"));
      vi.spyOn(handle, "stat").mockResolvedValue({ blocks: 2 ** 20 });
      await vi.waitFor(() => expect(datasync).toHaveBeenCalled(), 30_000);
    });
    await expect(writing).rejects.toThrow("lost pages");
    expect(readdirSync(directory)).toEqual([]);
  });

  it("says when the folder is missing", async () => {
    await expect(writeAtomically(join(path, "x"), fill)).rejects.toThrow("its folder does not exist");
  });
});
