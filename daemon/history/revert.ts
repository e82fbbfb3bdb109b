import { randomUUID } from "node:crypto";
import { parsePoint } from "../../protocol/control/points.js";
import { invalid } from "../../protocol/control/text.js";
import { isoTime } from "../../protocol/control/time.js";
import type { Change, Point, Store } from "../../providers/journal/index.js";
import type { Services } from "../services.js";
import { withPoints } from "./points.js";

/** Resolves to the points, closed by then, and the names of the safety snapshots. Call it within a turn. */
export function revert(
  services: Services,
  texts: readonly string[],
  force: boolean,
): Promise<{ points: Point[]; safety: string[] }> {
  const { store, leases, volumes, coordinator } = services;
  const names: string[] = [];
  for (const text of texts) {
    const { name, selector } = parsePoint(text, store.now());
    if (selector.kind === "now") throw invalid(`say where to revert "${name}" to, like ${name}@time:-5m`);
    if (names.includes(name)) throw invalid(`"${name}" is given twice; give one point for each LUN`);
    names.push(name);
  }
  // The points open first, so that no client is cut for a revert that cannot happen.
  return withPoints(services, texts, (points) => {
    for (const { lun, sizeBytes } of points) {
      coordinator.requireIdle(lun);
      volumes.requireFit(lun, sizeBytes);
      volumes.requireWritable(lun);
    }
    services.tenants.requireRoom(new Map(points.map(({ lun, sizeBytes }) => [lun, sizeBytes])));
    return leases.withoutClients([...names, ...names.flatMap((lun) => volumes.on(lun))], force, async () => {
      const live = names.filter((lun) => !store.lun(lun)?.deleted);
      const name = safetyName(store, live);
      const setId = randomUUID();
      await store.commit([
        ...live.map((lun): Change => ({ kind: "snapshot", lun, name, setId })),
        ...points.map((source): Change => ({ kind: "revert", source })),
      ]);
      return { points, safety: live.map((lun) => `${lun}@${name}`) };
    });
  });
}

function safetyName(store: Store, luns: readonly string[]): string {
  const stem = `before-revert-${isoTime(store.now()).replace(/[-:]|\.\d+/g, "")}`;
  for (let attempt = 1; ; attempt++) {
    const name = attempt === 1 ? stem : `${stem}-${attempt}`;
    if (!luns.some((lun) => store.snapshot(lun, name))) return name;
  }
}
