import { randomUUID } from "node:crypto";
import type { Result } from "../../protocol/control/methods/index.js";
import type { snapshotMethods } from "../../protocol/control/methods/snapshot.js";
import { parseSnapshotName } from "../../protocol/control/points.js";
import { invalid, quote } from "../../protocol/control/text.js";
import { isoTime } from "../../protocol/control/time.js";
import { isName } from "../../protocol/control/values.js";
import type { SnapshotInfo } from "../../providers/journal/index.js";
import type { Handlers } from "../control/context.js";
import { journalLun, withPoints } from "../history/points.js";
import type { Services } from "../services.js";

function describeSnapshots(
  { store, marks, namespace }: Services,
  snapshots: readonly SnapshotInfo[],
): Result<"snapshot.list">["snapshots"] {
  const { space } = store.status();
  return snapshots.map(({ lun, name, setId, sizeBytes, seq, time }) => {
    const snapshot = `${lun}@${name}`;
    const subject = namespace.findSubject(snapshot);
    const hidden = subject !== undefined && marks.of(subject).hidden;
    // An older measurement may be of an earlier snapshot of this name.
    const held = space && space.seq >= seq ? space.snapshots.get(snapshot) : undefined;
    return { snapshot, lun, name, setId, size: sizeBytes, seq, time: isoTime(time), hidden, ...held };
  });
}

export const snapshotHandlers: Handlers<typeof snapshotMethods> = {
  "snapshot.create"({ snapshots, from }, services) {
    const { store } = services;
    const wanted = snapshots.map(parseSnapshotName);
    for (const { target } of wanted) journalLun(services, target);
    return withPoints(services, from, async (points) => {
      for (const [index, point] of points.entries()) {
        const isFirst = points.find(({ lun }) => lun === point.lun) === point;
        if (isFirst && wanted.some(({ target }) => target === point.lun)) continue;
        throw invalid(
          `${quote(from[index]!)} fits no snapshot; give --from one point for each LUN in the set`,
        );
      }
      const setId = randomUUID();
      await store.commit(
        wanted.map(({ target, name }) => {
          const source = points.find(({ lun }) => lun === target);
          return { kind: "snapshot", lun: target, name, setId, source };
        }),
      );
      const made = wanted.flatMap(({ target, name }) => store.snapshot(target, name) ?? []);
      return { setId, snapshots: describeSnapshots(services, made) };
    });
  },

  "snapshot.list"({ name }, services) {
    if (name !== undefined) journalLun(services, name);
    const snapshots = services.store.snapshots(name).filter(({ lun }) => isName(lun));
    const { space } = services.store.status();
    return { snapshots: describeSnapshots(services, snapshots), measuredTime: space && isoTime(space.time) };
  },

  async "snapshot.delete"({ snapshot }, services) {
    const { target, name } = parseSnapshotName(snapshot);
    journalLun(services, target);
    await services.store.commit([{ kind: "deleteSnapshot", lun: target, name }]);
    await services.annotations.tidy();
    return { snapshot };
  },
};
