import type { Result } from "../../protocol/control/methods/index.js";
import { errorMessage, RetrolunError } from "../../protocol/errors.js";
import { unlessAborted } from "../../protocol/tasks.js";
import { withDeadline } from "../deadline.js";
import type { Services } from "../services.js";
import { fullName, type LunCopy } from "../sets/catalog.js";
import { setNotFound } from "../sets/coordinator.js";
import { copyAccess, subjectOf } from "../sets/plan.js";
import { addressesOf } from "./document.js";

const LOCATE_MS = 20_000;

/** Asking again as the same importer is no second import: it may have died before it stored the first. */
function claimable({ sets }: Services, setId: string, importer: string): string {
  const to = sets.all.get(setId)?.to;
  if (!to) throw setNotFound(setId);
  if ((sets.importer(setId) ?? importer) === importer) return to.host;
  const message = `set ${setId} is imported already; first run "retrolun set release ${setId}" on either side`;
  throw new RetrolunError("SET_IMPORTED", message);
}

async function problemWith({ luns, marks }: Services, copy: LunCopy): Promise<string | undefined> {
  if (marks.of(subjectOf(copy).parent!).hidden)
    return `LUN "${copy.target}" is hidden, and so are its copies`;
  return withDeadline(LOCATE_MS, async (signal) =>
    unlessAborted(
      luns.providers.get(copy.providerId).locateLuns([{ setId: copy.setId, lun: copy.target }]),
      signal,
    ),
  ).then(() => undefined, errorMessage);
}

/** Has the providers locate a set's LUN copies, and unmasks them to the host that the set was made for. */
export async function locate(
  services: Services,
  { setId, importer, via }: { setId: string; importer: string; via?: string },
): Promise<Result<"transport.locate">> {
  const { sets, store, turns } = services;
  claimable(services, setId, importer);
  const luns = await Promise.all(
    sets.copies(setId).map(async (copy) => ({
      identifier: copy.information.identifier,
      addresses: addressesOf(services, fullName(copy), via),
      problem: await problemWith(services, copy),
    })),
  );
  return turns.run(async () => {
    const host = claimable(services, setId, importer);
    // Asking again must not undo a mask or mark that was set since.
    if (sets.importer(setId) === undefined) {
      await store.commit([
        sets.setImporter(setId, importer),
        ...copyAccess(services, sets.copies(setId), host),
      ]);
    }
    return { snapshots: sets.members(setId).map(fullName), luns };
  });
}

/** Hides and masks the copies again, so that the set can be imported anew. Call it within a turn. */
export async function takeBack(services: Services, setId: string): Promise<void> {
  const { sets, store, leases } = services;
  if (!sets.all.get(setId)?.to) throw setNotFound(setId);
  await store.commit([sets.setImporter(setId, undefined), ...copyAccess(services, sets.copies(setId))]);
  await leases.enforce();
}
