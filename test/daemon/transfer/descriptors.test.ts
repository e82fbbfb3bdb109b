import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { parseNbdUri } from "../../../protocol/nbd/index.js";
import { desk } from "./commands.js";

async function descriptorDesk() {
  const at = await desk();
  const directory = at.path("layers");
  const file = (name: string) => join(directory, "current", `${name}.json`);
  const read = (name: string) => JSON.parse(readFileSync(file(name), "utf8"));
  const nameOf = (id: string | null) => id && parseNbdUri(read(id).uri).exportName;
  await at.json("descriptor", "create", "db", directory);
  return {
    ...at,
    directory,
    file,
    read,
    snapshot: (name: string, ...from: string[]) =>
      at.rig.call("snapshot.create", { snapshots: [`db@${name}`], from }),
    /** Each layer's export, and its parent's. */
    parents() {
      const ids = readdirSync(join(directory, "current")).map((name) => name.replace(".json", ""));
      return Object.fromEntries(ids.map((id) => [nameOf(id), nameOf(read(id).parent)]));
    },
  };
}

describe("descriptors", () => {
  it("are swizzled at each snapshot, and name what can be opened", async () => {
    const { rig, read, snapshot, parents } = await descriptorDesk();
    const first = read("top");
    await rig.write("db", 1);
    await snapshot("a");
    await rig.write("db", 2);
    expect(read("top").parent).toBe(first.id);
    expect([await rig.read(read(first.id).uri), await rig.read(read("top").uri)]).toEqual([1, 2]);
    const { seq } = await rig.call("status");
    await rig.write("db", 3);
    await snapshot("c");
    await snapshot("b", `db@seq:${seq}`);
    expect(parents()).toEqual({ db: "db@c", "db@c": "db@b", "db@b": "db@a", "db@a": null });
  });

  it("follow reverts and deletes, and are recreated for a base that only snapshots keep", async () => {
    const { rig, json, directory, snapshot, parents } = await descriptorDesk();
    for (const name of ["a", "b", "c"]) await snapshot(name);
    const [safety] = (await rig.call("revert", { points: ["db@b"] })).undo as [string];
    await rig.restart();
    expect(parents()).toEqual({ db: "db@b", [safety]: "db@c", "db@c": "db@b", "db@b": "db@a", "db@a": null });
    for (const name of [safety, "db@b"]) await rig.call("snapshot.delete", { snapshot: name });
    expect(parents()).toEqual({ db: "db@a", "db@c": "db@a", "db@a": null });
    await rig.call("lun.delete", { name: "db" });
    expect(parents()).toEqual({ "db@c": "db@a", "db@a": null });
    rmSync(directory, { recursive: true });
    await json("descriptor", "create", "db", directory);
    expect(parents()).toEqual({ "db@c": "db@a", "db@a": null });
    for (const name of ["db@a", "db@c"]) await rig.call("snapshot.delete", { snapshot: name });
    expect([readdirSync(directory), await json("descriptor", "list")]).toEqual([[], { descriptors: [] }]);
  });

  it("are repaired at the start, keeping the ids that can be read", async () => {
    const { rig, file, read, snapshot, parents } = await descriptorDesk();
    await snapshot("a");
    await snapshot("b");
    const top = read("top");
    writeFileSync(file(top.id), `\ufeff${JSON.stringify(top, null, 1).replaceAll("\n", "\r\n")}`);
    writeFileSync(file(top.parent), "{");
    await rig.restart();
    expect(parents()).toEqual({ db: "db@b", "db@b": "db@a", "db@a": null });
    expect([read("top").id, read("top").parent]).toContain(top.id);
  });

  it("leave newer files and other people's directories alone, and do not stop a snapshot", async () => {
    const { rig, json, fails, folder, file, read, snapshot } = await descriptorDesk();
    await rig.call("lun.create", { name: "wal", size: "1M" });
    await fails(/holds other files/, "descriptor", "create", "wal", folder);
    writeFileSync(file("top"), '{"version":2}');
    await rig.restart();
    await snapshot("a");
    expect(read("top")).toEqual({ version: 2 });
    expect((await json("descriptor", "list")).descriptors[0].problem).toMatch(/newer format/);
  });
});
