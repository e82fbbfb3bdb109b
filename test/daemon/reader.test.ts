import { expect, it, vi } from "vitest";
import { openStorage } from "../../protocol/storage/open-storage.js";
import { MemoryStorage } from "../support/memory-storage.js";
import { Rig } from "./rig.js";
import { snapshotNames } from "./sets-rig.js";

vi.mock("../../protocol/storage/open-storage.js", { spy: true });

const url = "s3://bucket/prefix";

async function startWriter() {
  vi.mocked(openStorage).mockResolvedValue(new MemoryStorage());
  const writer = await Rig.start({ remote: { url } });
  await writer.write("db", 7);
  await writer.call("sync");
  return writer;
}

it("a reader of a bucket starts with a --lun that it cannot create, and says so", async () => {
  await startWriter();
  const luns = ["db", "new"].map((name) => ({ name, size: 2 ** 20 }));
  const reader = await Rig.startEmpty({ remote: { url, readOnly: true }, luns });
  expect(reader.log.match(/--lun .*/g)).toEqual(["--lun new is ignored, because this daemon only reads"]);
  expect((await reader.call("lun.list")).luns).toMatchObject([{ name: "db" }]);
  expect(await reader.read("db")).toBe(7);
});

it("a reader of a bucket follows the sets that its writer makes and deletes", async () => {
  const writer = await startWriter();
  const reader = await Rig.startEmpty({ remote: { url, readOnly: true } });
  const follow = async () => {
    for (const rig of [writer, reader]) await rig.call("sync");
    return snapshotNames(reader, "part");
  };
  await writer.call("volume.create", { name: "part", extents: ["db:0:8k"] });
  await writer.call("snapshot.create", { snapshots: ["part@s"] });
  expect(await follow()).toEqual(["part@s"]);
  await writer.call("snapshot.delete", { snapshot: "part@s" });
  expect(await follow()).toEqual([]);
});
