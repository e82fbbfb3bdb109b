import { errorMessage, RetrolunError } from "../../protocol/errors.js";
import { settle } from "../../protocol/tasks.js";
import type { Change } from "../../providers/journal/index.js";
import { identityText } from "../../providers/remote/remote-lun.js";
import type { Content, ExportKind, Target } from "../exports/namespace.js";
import { openAll } from "../history/points.js";
import type { Services } from "../services.js";
import { assemble, showingOnly } from "../volumes/volume-device.js";
import { fullName, type LunCopy, type Member, uses } from "./catalog.js";
import { subjectOf } from "./plan.js";

/** Gives a kind of export the snapshots that sets hold of it. */
export function withSetSnapshots(kind: ExportKind, services: Services): ExportKind {
  const { sets } = services;
  const extended = (target: Target): Target => ({
    ...target,
    snapshotNames(): string[] {
      const inSets = sets.snapshotsOf(target.id).map(({ name }) => name);
      return [...new Set([...target.snapshotNames(), ...inSets])];
    },
    snapshotId(name): string | undefined {
      const key = { targetId: target.id, name };
      return target.snapshotId(name) ?? (sets.copy(key) ?? sets.member(key))?.setId;
    },
    open(selector): Promise<Content> {
      if (selector.kind !== "snapshot") return target.open(selector);
      const key = { targetId: target.id, name: selector.name };
      const copy = sets.copy(key);
      const member = sets.member(key);
      if (copy && sets.all.get(copy.setId)?.to) return openCopy(services, copy);
      // The journal's own way brings dirty bitmaps with it.
      if (target.snapshotId(selector.name)) return target.open(selector);
      if (copy) return openCopy(services, copy);
      if (member) return openVolume(services, member);
      const message = `there is no snapshot "${target.name}@${selector.name}"; see "retrolun snapshot list"`;
      return Promise.reject(new RetrolunError("SNAPSHOT_NOT_FOUND", message));
    },
  });
  return {
    names: () => kind.names(),
    find(name): Target | undefined {
      const target = kind.find(name);
      return target && extended(target);
    },
  };
}

/** A transportable set's copy shows only the set's own volumes. */
async function openCopy({ sets, luns, volumes }: Services, copy: LunCopy): Promise<Content> {
  const device = await luns.providers
    .get(copy.providerId)
    .openTarget({ setId: copy.setId, lun: copy.target });
  const close = (): void => device.close();
  if (sets.all.has(copy.setId) && !sets.all.get(copy.setId)!.to) return { device, writable: false, close };
  const users = sets.users(copy);
  const shown = users
    .flatMap(({ target }) => volumes.layoutOf(target).extents)
    .filter(({ lun }) => lun === copy.target);
  const description = identityText(copy.information.identifier, users.map(fullName));
  return { device: showingOnly(device, shown), writable: false, description, close };
}

async function openVolume({ luns, volumes }: Services, member: Member): Promise<Content> {
  const provider = luns.providers.get(member.providerId);
  const layout = volumes.layoutOf(member.target);
  const opening = member.luns.map((lun) => provider.openTarget({ setId: member.setId, lun }));
  return openAll(opening, (devices, close) => ({
    device: assemble(layout, (lun) => devices[member.luns.indexOf(lun)]!),
    writable: false,
    close,
  }));
}

/** Frees exactly the copies that no other member uses. Call it within a turn. */
export async function deleteMember(services: Services, member: Member): Promise<void> {
  const { sets, store, luns, leases, annotations } = services;
  const provider = luns.providers.get(member.providerId);
  const { changes, unused } = sets.remove(member);
  const shown = sets.all.get(member.setId)?.to
    ? sets.copies(member.setId).filter((copy) => uses(member, copy))
    : [];
  // In the same record, since a full store takes a commit only for what it frees.
  const snapshots = unused
    .filter(({ target, name, setId }) => store.snapshot(target, name)?.setId === setId)
    .map(({ target, name }): Change => ({ kind: "deleteSnapshot", lun: target, name }));
  await store.commit([...snapshots, ...changes]);
  // Open connections to a shared copy would still show this volume. Importers connect again by themselves.
  await leases.cut(shown.map(fullName));
  await annotations.tidy(unused.map(subjectOf));
  await settle(unused.map(async ({ setId, target }) => provider.freeLun({ setId, lun: target }))).catch(
    (cause) => {
      const message = `"${fullName(member)}" is deleted, but provider "${provider.name}" could not free its copy (${errorMessage(cause)}); the next start tries again`;
      throw new RetrolunError("PROVIDER_FAILED", message, { cause });
    },
  );
}

/** At start: removes the copies of sets that never finished, and those that a delete did not get to. */
export async function removeStrayCopies({ sets, luns, log }: Services): Promise<void> {
  const wanted = new Set(
    sets.allCopies().map(({ providerId, setId, target }) => `${providerId} ${setId} ${target}`),
  );
  for (const provider of luns.providers.list()) {
    try {
      for (const copy of await provider.targetLuns()) {
        if (wanted.has(`${provider.id} ${copy.setId} ${copy.lun}`)) continue;
        await (sets.all.has(copy.setId) ? provider.freeLun(copy) : provider.abort(copy.setId));
        log.warn(`removed ${copy.lun}@${copy.name}, left by the unfinished or deleted set ${copy.setId}`);
      }
    } catch (error) {
      log.error(`provider "${provider.name}" cannot clear up after unfinished sets: ${errorMessage(error)}`);
    }
  }
}
