import { expect, it, vi } from "vitest";
import { IndexedTable } from "../../providers/indexed-table.js";
import { takeCopy } from "../providers/raw/rig.js";
import { Rig } from "./rig.js";
import { snapshotNames } from "./sets-rig.js";

const rowsOf = (rig: Rig, table: string) => rig.daemon.services.store.documents(table);

it("an index has what its table has, also before a commit is durable and after one that failed", async () => {
  const { store } = (await Rig.start()).daemon.services;
  const open = () => new IndexedTable<string, "first">(store, "test", { first: (word) => word[0]! });
  const table = open();
  const words = (first: string, of = table) => of.group("first", first).map(([, word]) => word);
  await store.commit([table.put("1", "ant"), table.put("2", "bee"), table.put("3", "asp")]);
  await expect(
    store.commit([table.put("1", "bat"), { kind: "deleteLun", name: "absent" }]),
  ).rejects.toThrow();
  expect([words("a"), words("b")]).toEqual([["ant", "asp"], ["bee"]]);

  let isDurable = false;
  const moved = store.commit([table.put("3", "boa"), table.remove("2")]).then(() => {
    isDurable = true;
  });
  while (table.rows.has("2")) await Promise.resolve();
  expect([isDurable, words("a"), words("b")]).toEqual([false, ["ant"], ["boa"]]);
  await moved;
  await Promise.all([store.commit([table.remove("1")]), store.commit([table.put("1", "ape")])]);
  expect([words("a"), words("b"), words("a", open())]).toEqual([["ape"], ["boa"], ["ape"]]);
});

it("calls about one set or export go through no table of all the others", async () => {
  const rig = await Rig.start();
  await rig.call("volume.create", { name: "part", extents: ["db:0:8k"] });
  await rig.call("snapshot.create", { snapshots: ["part@other"] });
  const scans = ["sets.members", "sets.copies", "marks", "masks"].flatMap((table) =>
    ([Symbol.iterator, "values", "keys", "entries"] as const).map((way) =>
      vi.spyOn(rowsOf(rig, table), way as "values"),
    ),
  );
  const { setId } = await rig.call("snapshot.create", { snapshots: ["part@s"] });
  expect(await rig.call("set.status", { setId })).toMatchObject({ snapshots: [{ snapshot: "part@s" }] });
  expect(await snapshotNames(rig, "part")).toEqual(["part@other", "part@s"]);
  await rig.call("mask", { name: "part", host: "local" });
  await rig.call("snapshot.delete", { snapshot: "part@s" });
  for (const scan of scans) expect(scan).not.toHaveBeenCalled();
});

it("calls about one container, copy or image go through no list of all the others", async () => {
  const rig = await Rig.start();
  const { store, luns } = rig.daemon.services;
  for (const name of ["acme", "other"]) await rig.call("container.create", { name, quota: "1G" });
  await rig.call("container.add", { name: "other", luns: ["db"] });
  await rig.call("virtual.create", { names: ["image"] });
  await rig.call("virtual.map", { point: "db", name: "image" });
  const provider = luns.providers.get("journal");
  await takeCopy(provider, "db", "kept");
  const scans = ["memberships", "provider.journal.copies"].flatMap((table) =>
    ([Symbol.iterator, "values", "keys", "entries"] as const).map((way) =>
      vi.spyOn(rowsOf(rig, table), way as "values"),
    ),
  );
  await rig.call("lun.create", { name: "a", size: "1M", container: "acme" });
  expect(await rig.call("container.add", { name: "acme", luns: ["db"] })).toMatchObject({
    luns: ["a", "db"],
  });
  expect(await rig.call("container.set", { name: "other", quota: "2G" })).toMatchObject({ luns: [] });

  const { setId } = await takeCopy(provider, "a", "s");
  expect(await provider.targetLuns(setId)).toMatchObject([{ lun: "a", name: "s" }]);
  await provider.abort(setId);
  expect(store.snapshots()).toMatchObject([{ name: "kept" }]);

  scans.push(vi.spyOn(store, "luns"));
  expect((await rig.call("source.open", { points: ["image"] })).sources).toMatchObject([{ size: 2 ** 20 }]);
  for (const scan of scans) expect(scan).not.toHaveBeenCalled();
});

it("what is noted about exports and snapshots goes with them, and not sooner", async () => {
  const rig = await Rig.start();
  const marked = () => [...rowsOf(rig, "marks").values()].map(({ subject }) => subject.name).sort();
  await rig.call("virtual.create", { names: ["image"] });
  await rig.call("volume.create", { name: "part", extents: ["db:0:8k"] });
  await rig.call("snapshot.create", { snapshots: ["db@last"] });
  const { setId } = await rig.call("snapshot.create", { snapshots: ["part@s"] });
  const { copies } = await rig.call("set.status", { setId });
  await rig.call("bookmark.version", { target: "db", path: "/a" });
  for (const name of ["image", "part", "part@s", "db", "db@last", ...copies])
    await rig.call("mark", { name, hidden: true });
  await rig.restart();
  await rig.call("virtual.delete", { name: "image" });
  await rig.call("snapshot.delete", { snapshot: "part@s" });
  await rig.call("volume.delete", { name: "part" });
  await rig.call("lun.delete", { name: "db" });
  expect([marked(), rowsOf(rig, "versions").size]).toEqual([["db", "db@last"], 1]);
  await rig.call("snapshot.delete", { snapshot: "db@last" });
  expect([marked(), rowsOf(rig, "versions").size]).toEqual([[], 0]);
});
