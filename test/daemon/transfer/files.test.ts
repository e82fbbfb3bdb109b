import { randomBytes } from "node:crypto";
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { execa } from "execa";
import { describe, expect, it } from "vitest";
import { findTool, missing } from "../../support/tools.js";
import { refused } from "../rig.js";
import { desk, MIB, run } from "./commands.js";

const tool = (name: string, args: string[], input?: string) => execa(findTool(name)!, args, { input });

/** The LUN `vm`, with ext4 in its first partition. */
async function withFilesystem() {
  const at = await desk();
  const big = randomBytes(20 * MIB);
  mkdirSync(at.path("tree/etc"), { recursive: true });
  writeFileSync(at.path("tree/big"), big);
  for (const name of ["a", "b", "c", "\x1b[2Jd"]) writeFileSync(at.path(`tree/etc/${name}`), name);
  symlinkSync("../../../outside", at.path("tree/etc/link"));
  writeFileSync(at.path("vm.raw"), "");
  truncateSync(at.path("vm.raw"), 42 * MIB);
  await tool("sfdisk", [at.path("vm.raw")], "label: gpt\nstart=2048,size=81920\n");
  await tool("mke2fs", [
    "-qF",
    "-t",
    "ext4",
    "-E",
    `offset=${MIB}`,
    "-d",
    at.path("tree"),
    at.path("vm.raw"),
    "40M",
  ]);
  await at.json("image", "import", at.path("vm.raw"), "vm");
  return { ...at, big };
}

describe.skipIf(missing("mke2fs", "sfdisk", "debugfs"))("single files", () => {
  it("lists and gets them from a past point, and shows odd names as text", async () => {
    const { rig, json, attempt, fails, put, path, big } = await withFilesystem();
    await rig.call("snapshot.create", { snapshots: ["vm@good"] });
    await put("vm", MIB, Buffer.alloc(MIB));
    await fails(/no known filesystem/, "ls", "vm", "/");
    const { stdout } = await attempt("ls", "vm@good", "/etc");
    expect(stdout).toContain(" \\x1b[2Jd\n");
    expect(stdout).toMatch(/^lrwxrwxrwx .* link -> \.\.\/\.\.\/\.\.\/outside$/m);
    await json("get", "vm@good", "/big", path("got"));
    expect(readFileSync(path("got")).equals(big)).toBe(true);
    await fails(/exists/, "get", "vm@good", "/etc/a", path("got"));
    await json("get", "vm@good", "/../../etc", path("etc"), "--partition", "1");
    expect(readdirSync(path("etc"))).toHaveLength(5);
    await fails(/cannot find/, "get", "vm@good", "/etc/link", path("followed"), "--follow");
    expect(existsSync(path("followed"))).toBe(false);
  });

  it("pages a listing over the control socket", async () => {
    const { rig, json } = await withFilesystem();
    const first = await rig.call("files.list", { point: "vm", path: "/etc", limit: 3 });
    const second = await rig.call("files.list", { point: "vm", path: "/etc", next: first.next });
    expect([first.files.length, second.files.length, second.next]).toEqual([3, 2, undefined]);
    expect([...first.files, ...second.files]).toEqual((await json("ls", "vm", "/etc")).files);
    await refused(rig.call("files.list", { point: "vm", path: "/absent" }), "FILE_NOT_FOUND");
  });

  it("gets them from a served backup, and from a table of contents without a daemon", async () => {
    const { rig, json, path, big } = await withFilesystem();
    const { members } = await json("backup", "create", "vm", path("repo"), "--contents");
    expect(members[0].hasContents).toBe(true);
    await json("backup", "serve", path("repo"), "old");
    await json("get", "old", "/etc/b", path("b"));
    expect(readFileSync(path("b"), "utf8")).toBe("b");
    await rig.daemon.close();
    const got = await run("--data", rig.data, "get", "vm", "/big", path("got"), "--repository", path("repo"));
    expect(got.exitCode).toBe(0);
    expect(readFileSync(path("got")).equals(big)).toBe(true);
  });

  it("speaks of a journal that needs replay, and names a filesystem that it cannot read", async () => {
    const { json, attempt, fails, put, path } = await desk();
    writeFileSync(path("block"), Buffer.alloc(1024, 1));
    await tool("mke2fs", ["-qF", "-t", "ext4", "-b", "1024", path("fs.raw"), "8M"]);
    await tool("debugfs", ["-w", "-f", "-", path("fs.raw")], `jo\njw -b 8000 ${path("block")}\njc\n`);
    await json("image", "import", path("fs.raw"), "dirty");
    expect(await attempt("ls", "dirty")).toMatchObject({
      exitCode: 0,
      stderr: expect.stringContaining("journal"),
    });
    await put("db", 0, Buffer.from("XFSB"));
    await fails(/XFS.*mount/i, "ls", "db", "/");
  });
});
