import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { NbdClient } from "../../protocol/nbd/index.js";
import { scratchDirectory } from "../support/scratch.js";
import { fill, firstByte, PATIENT, Rig, refused } from "./rig.js";

/** At version n of /a, `files` holds n and `db` holds 10 + n. Only `files` has version 3. */
async function withVersions() {
  const rig = await Rig.start();
  await rig.call("lun.create", { name: "files", size: "1M" });
  await rig.call("virtual.create", { names: ["r10", "r2", "r1"] });
  for (const version of [1, 2, 3]) {
    const attributes = { path: "/a", version: `${version}` };
    await rig.write("files", version);
    await rig.call("bookmark.add", { target: "files", attributes });
    await rig.write("files", 99);
    await rig.write("db", 10 + version);
    if (version < 3) await rig.call("bookmark.add", { target: "db", attributes });
  }
  await rig.call("dependency.add", {
    name: "docs",
    parent: "files",
    children: ["db"],
    keys: ["path", "version"],
  });
  return rig;
}

const mapped = async (rig: Rig) =>
  (await rig.call("virtual.list")).virtuals.filter(({ image }) => image).map(({ name }) => name);

describe("virtual LUs", () => {
  it("fail I/O while empty, never change under a connection, and throw writes away", async () => {
    const rig = await withVersions();
    const early = await rig.connect("r1");
    await rig.call("virtual.map", { point: "db", name: "r1" });
    await expect(firstByte(early)).rejects.toMatchObject({ code: "EIO" });
    await rig.write("r1", 5);
    await rig.restart();
    expect([await rig.read("r1"), await rig.read("db")]).toEqual([5, 13]);

    const client = await rig.connect("r1");
    await refused(rig.call("virtual.map", { point: "files", name: "r1" }), "VIRTUAL_IN_USE");
    await refused(rig.call("virtual.unmap", { names: ["r1"] }), "LUN_IN_USE");
    await rig.call("virtual.unmap", { names: ["r1"], force: true });
    await rig.call("virtual.map", { point: "db", name: "r1" });
    await expect(fill(client, 6)).rejects.toThrow();
    expect(await rig.read("r1")).toBe(13);
  });

  it("are taken lowest first, passing over those used in the last minute", async () => {
    const rig = await withVersions();
    const any = async () => (await rig.call("virtual.map", { point: "db" })).name;
    expect(await any()).toBe("r1");
    await rig.call("virtual.unmap", { names: ["r1"] });
    expect([await any(), await any()]).toEqual(["r2", "r10"]);
    await refused(any(), "NO_FREE_VIRTUAL", /last minute/);
    rig.time += 60_000;
    expect(await any()).toBe("r1");
  });

  it("have masks of their own, share the namespace, and hide their images", async () => {
    const rig = await withVersions();
    await rig.call("host.add", { name: "web", address: "127.0.0.1" });
    await rig.call("unmask", { name: "r1", host: "web" });
    await rig.call("virtual.map", { point: "db" });
    expect([await NbdClient.list(rig.tcp("")), await rig.read(rig.tcp("r1"))]).toEqual([["r1"], 13]);
    expect((await rig.call("lun.list")).luns.map(({ name }) => name)).toEqual(["db", "files"]);
    await expect(rig.read(".virtual.r1")).rejects.toThrow(/no such export/);
    await refused(rig.call("lun.create", { name: "r1", size: 1 }), "LUN_EXISTS", /virtual LU/);
    await refused(rig.call("lun.delete", { name: "r1" }), "WRONG_KIND");
    await refused(rig.call("virtual.delete", { name: "r1" }), "VIRTUAL_IN_USE");
  });
});

describe("restore", () => {
  it("maps each LUN at its own bookmark", async () => {
    const rig = await withVersions();
    const { images } = await rig.call("restore", { dependency: "docs", attributes: { version: "1" } });
    expect(images).toMatchObject([
      { lun: "files", virtual: "r1" },
      { lun: "db", virtual: "r2" },
    ]);
    expect([await rig.read("r1"), await rig.read("r2")]).toEqual([1, 11]);
    await refused(
      rig.call("restore", { dependency: "docs", attributes: { version: "2" } }),
      "NO_FREE_VIRTUAL",
    );
    expect(await mapped(rig)).toEqual(["r1", "r2"]);
  });

  it("maps nothing when a LUN lacks the version, even if it has an older one", async () => {
    const rig = await withVersions();
    await refused(
      rig.call("restore", { dependency: "docs", attributes: { path: "/a" } }),
      "BOOKMARK_NOT_FOUND",
      /LUN "db".*version=3/,
    );
    expect(await mapped(rig)).toEqual([]);
  });

  it("hands the resolver a transaction id as text, and looks up what it prints", async () => {
    const rig = await withVersions();
    const seen = join(scratchDirectory(), "seen");
    const resolver = `printf %s "$1" > ${seen}; printf 'path=/a\\r\\nversion=2\\r\\n'`;
    const transaction = "7'; $(exit 1) \"";
    await rig.call("dependency.add", { name: "outside", parent: "files", resolver });
    await rig.call("restore", { dependency: "outside", transaction, to: ["r10"] });
    expect([readFileSync(seen, "utf8"), await rig.read("r10")]).toEqual([transaction, 2]);
  });

  it.each([
    ["echo no such transaction >&2; exit 3", /status 3: "no such transaction"/],
    ["true", /KEY=VALUE/],
    [`echo '{"version":2}'`, /version: .*string/],
    ["yes", /more than 1 MiB/],
  ])("maps nothing after the resolver %s", async (resolver, message) => {
    const rig = await withVersions();
    await rig.call("dependency.add", { name: "outside", parent: "files", resolver });
    await refused(
      rig.call("restore", { dependency: "outside", transaction: "1" }),
      "RESOLVER_FAILED",
      message,
    );
    expect(await mapped(rig)).toEqual([]);
  });

  it("ends a resolver that hangs: on time, or with its children when the daemon stops", async () => {
    const rig = await withVersions();
    await rig.call("dependency.add", {
      name: "slow",
      parent: "files",
      resolver: "sleep 100",
      timeout: "50ms",
    });
    await refused(
      rig.call("restore", { dependency: "slow", transaction: "1" }),
      "RESOLVER_FAILED",
      /took more than/,
    );

    const note = join(scratchDirectory(), "pid");
    const resolver = `sleep 100 & echo $! > ${note}.new; mv ${note}.new ${note}; wait`;
    await rig.call("dependency.add", { name: "hung", parent: "files", resolver });
    const restoring = refused(
      rig.call("restore", { dependency: "hung", transaction: "1" }),
      "RESOLVER_FAILED",
      /stopping/,
    );
    await expect.poll(() => existsSync(note), PATIENT).toBe(true);
    await Promise.all([rig.daemon.close(), restoring]);
    const commandLine = `/proc/${readFileSync(note, "utf8").trim()}/cmdline`;
    await expect
      .poll(() => (existsSync(commandLine) ? readFileSync(commandLine, "utf8") : ""), PATIENT)
      .toBe("");
  });
});
