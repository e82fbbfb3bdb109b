import { expect, test } from "vitest";
import { Host } from "./contract.js";
import { takeCopy } from "./raw/rig.js";

async function setUp() {
  const host = await new Host().start();
  await host.addLun("db", "journal");
  return { store: host.store, provider: host.registry.get("journal") };
}

test("a copy is the store's ordinary snapshot, and a taken name is refused before any freeze", async () => {
  const { store, provider } = await setUp();
  const { setId } = await takeCopy(provider, "db", "nightly");
  expect(store.snapshots()).toMatchObject([{ lun: "db", name: "nightly", setId }]);
  const again = provider.beginPrepare("other", [{ lun: "db", name: "nightly" }]);
  await expect(again).rejects.toMatchObject({ reason: "SNAPSHOT_EXISTS" });
  await provider.abort("other");
  expect(store.snapshots()).toHaveLength(1);
});

test("snapshots that it did not make are neither listed nor removed", async () => {
  const { store, provider } = await setUp();
  const copy = await takeCopy(provider, "db", "nightly");
  await store.commit([
    { kind: "deleteSnapshot", lun: "db", name: "nightly" },
    { kind: "snapshot", lun: "db", name: "nightly", setId: "imported" },
    { kind: "snapshot", lun: "db", name: "layer", setId: copy.setId },
  ]);
  expect(await provider.targetLuns()).toEqual([]);
  await provider.abort(copy.setId);
  await provider.abort("imported");
  expect(store.snapshots()).toHaveLength(2);
});
