import { randomUUID } from "node:crypto";
import type { Result } from "../../protocol/control/methods/index.js";
import type { snapshotMethods } from "../../protocol/control/methods/snapshot.js";
import { parseSnapshotName } from "../../protocol/control/points.js";
import { invalid, quote } from "../../protocol/control/text.js";
import { isoTime } from "../../protocol/control/time.js";
import { isName } from "../../protocol/control/values.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { SnapshotInfo } from "../../providers/journal/index.js";
import type { Handlers } from "../control/context.js";
import { journalLun, withPoints } from "../history/points.js";
import type { Services } from "../services.js";
import { fullName, type LunCopy, type Member } from "../sets/catalog.js";
import { deleteMember } from "../sets/snapshots.js";
import { providerName } from "./set.js";

type Described = Result<"snapshot.list">["snapshots"];

function describeSnapshots(services: Services, snapshots: readonly SnapshotInfo[]): Described {
  const { store, marks, namespace, sets } = services;
  const { space } = store.status();
  return snapshots.map(({ lun, name, setId, sizeBytes, seq, time }) => {
    const snapshot = `${lun}@${name}`;
    const subject = namespace.findSubject(snapshot);
    const hidden = subject !== undefined && marks.of(subject).hidden;
    // An older measurement may be of an earlier snapshot of this name.
    const held = space && space.seq >= seq ? space.snapshots.get(snapshot) : undefined;
    const key = { targetId: subject?.parent?.id ?? "", name };
    const entry = sets.member(key) ?? sets.copy(key);
    const provider = entry ? providerName(services, entry.providerId) : "journal";
    return {
      snapshot,
      lun,
      name,
      setId,
      provider,
      size: sizeBytes,
      seq,
      time: isoTime(time),
      hidden,
      ...held,
    };
  });
}

function infoOf({ sets }: Services, entry: Member | LunCopy): SnapshotInfo {
  const { seq, time } = sets.all.get(entry.setId)!;
  const { sizeBytes } = "luns" in entry ? entry : entry.information;
  return { lun: entry.target, name: entry.name, setId: entry.setId, sizeBytes, seq, time };
}

/** The journal has one order, so its LUNs need no hold: one record is the whole set. Call it within a turn. */
function createInJournal(
  services: Services,
  snapshots: string[],
  from: string[],
): Promise<Result<"snapshot.create">> {
  const { store, coordinator } = services;
  const wanted = snapshots.map(parseSnapshotName);
  for (const { target, name } of wanted) {
    journalLun(services, target);
    coordinator.requireFree(target, name);
  }
  return withPoints(services, from, async (points) => {
    for (const [index, point] of points.entries()) {
      const isFirst = points.find(({ lun }) => lun === point.lun) === point;
      if (isFirst && wanted.some(({ target }) => target === point.lun)) continue;
      throw invalid(`${quote(from[index]!)} fits no snapshot; give --from one point for each LUN in the set`);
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
}

export const snapshotHandlers: Handlers<typeof snapshotMethods> = {
  async "snapshot.create"({ snapshots, from, provider, ...destination }, services, context) {
    const { store, turns, writers, coordinator, volumes, sets } = services;
    const targetOf = (snapshot: string): string => parseSnapshotName(snapshot).target;
    const targets = snapshots.map(targetOf);
    const hasOptions = provider !== undefined || destination.transportable || destination.to !== undefined;
    if (from.length > 0 && hasOptions)
      throw invalid("--from keeps past points, so it takes no provider or transport");
    const isPlain =
      !hasOptions && targets.every((name) => store.lun(name)) && writers.involved(targets).length === 0;
    if (isPlain || from.length > 0) return turns.run(() => createInJournal(services, snapshots, from));

    // Outside a turn: a writer may call the daemon, and a mirror may take hours.
    const run = coordinator.start(context, destination);
    try {
      const isVolume = (snapshot: string): number => Number(volumes.volume(targetOf(snapshot)) !== undefined);
      for (const snapshot of snapshots) run.plan.check(snapshot);
      for (const snapshot of snapshots.toSorted((one, other) => isVolume(one) - isVolume(other)))
        await run.add(snapshot, provider);
      await run.commit();
    } catch (error) {
      await run.abort(error);
      throw error;
    }
    const members = sets
      .members(run.id)
      .sort((one, other) => targets.indexOf(one.target) - targets.indexOf(other.target));
    const made = members.map((member) => infoOf(services, member));
    return { setId: run.id, snapshots: describeSnapshots(services, made), holdMs: run.holdMs };
  },

  "snapshot.list"({ name }, services) {
    const { store, namespace, sets, coordinator } = services;
    const only = name === undefined ? undefined : namespace.get(name);
    const plain = store.snapshots(name).filter(({ lun, name, setId }) => {
      if (!isName(lun) || coordinator.isUnderWay(setId)) return false;
      return !sets.all.has(setId) || !sets.copy({ targetId: namespace.get(lun).id, name });
    });
    // The LUN copies behind volumes' snapshots are shown only with their LUN.
    const entries = only ? sets.snapshotsOf(only.id) : sets.allMembers();
    const inSets = entries
      .filter(({ target, targetId }) => namespace.find(target)?.id === targetId)
      .map((entry) => infoOf(services, entry));
    const snapshots = [...plain, ...inSets].sort((one, other) => one.seq - other.seq);
    const { space } = store.status();
    return { snapshots: describeSnapshots(services, snapshots), measuredTime: space && isoTime(space.time) };
  },

  async "snapshot.delete"({ snapshot }, services) {
    const { store, namespace, sets, coordinator, annotations } = services;
    const { target, name } = parseSnapshotName(snapshot);
    const subject = namespace.subject(snapshot);
    const key = { targetId: subject.parent!.id, name };
    const member = sets.member(key);
    const copy = sets.copy(key);
    if (member) await deleteMember(services, member);
    else if (copy) {
      const users = sets.users(copy).map(fullName).join(", ");
      throw new RetrolunError(
        "SNAPSHOT_IN_USE",
        `"${snapshot}" holds the bytes of ${users}, and goes when that is deleted`,
      );
    } else {
      if (coordinator.isUnderWay(store.snapshot(target, name)!.setId)) coordinator.requireIdle(target);
      await store.commit([{ kind: "deleteSnapshot", lun: target, name }]);
    }
    await annotations.tidy([subject]);
    return { snapshot };
  },
};
