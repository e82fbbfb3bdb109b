import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect } from "vitest";
import type { Rig } from "./rig.js";

/** A path beside the rig's data directory. */
export const beside = (rig: { data: string }, name: string) => join(dirname(rig.data), name);

export const textOf = (path: string) => (existsSync(path) ? readFileSync(path, "utf8") : "");

/** Attaches a new file, and returns its path. */
export async function attach(rig: Rig, name: string, sizeBytes = 2 ** 20) {
  const path = beside(rig, `${name}.img`);
  writeFileSync(path, Buffer.alloc(sizeBytes));
  await rig.call("lun.attach", { name, path });
  return path;
}

export async function snapshotNames(rig: Pick<Rig, "call">, name?: string) {
  return (await rig.call("snapshot.list", { name })).snapshots.map(({ snapshot }) => snapshot);
}

/** The LUNs of which some provider holds a copy. */
export async function copiedLuns(rig: Rig) {
  const targets = await Promise.all(
    rig.daemon.services.luns.providers.list().map((each) => each.targetLuns()),
  );
  return targets
    .flat()
    .map(({ lun }) => lun)
    .sort();
}

export async function expectNoRemains(rig: Rig) {
  expect(await copiedLuns(rig)).toEqual([]);
  expect(await snapshotNames(rig)).toEqual([]);
  expect(rig.daemon.services.store.snapshots()).toEqual([]);
  expect(rig.daemon.services.store.documents("writers.frozen").size).toBe(0);
  expect((await rig.call("set.list")).sets.filter(({ phase }) => phase !== "failed")).toEqual([]);
}

/** A process that has ended counts as such before anyone has waited for it. */
export function isRunning(pid: string) {
  expect(pid).toMatch(/^\d+\n?$/);
  return /^\d+ \(.*\) [^Z]/.test(textOf(`/proc/${pid.trim()}/stat`));
}
