import type { Catalog } from "../catalog/catalog.js";
import { heightFor, Root, type SavedRoot } from "../map/root.js";
import type { Attributes, Change, LunSettings, Moment } from "../types.js";
import { fileBookmark } from "./bookmarks.js";
import type { Image, Lun } from "./lun.js";
import type { State } from "./state.js";

/** A point as a record names it: by its saved root, else as a snapshot of the LUN, else as the LUN itself. */
export interface Source extends Omit<Image, "root"> {
  readonly lun: string;
  readonly root?: SavedRoot;
  readonly snapshot?: string;
}

type Stored<C> = C extends { readonly kind: "deleteBookmark" }
  ? C & { readonly attributes: Attributes }
  : C extends { readonly kind: "clone" | "revert" | "snapshot" }
    ? Omit<C, "source"> & { readonly source?: Source }
    : C;

/** A change as a transaction's record holds it. */
export type Step = Stored<Change>;

/** Applies a transaction that was checked. Recovery comes here too, so it may depend only on the state. */
export function applySteps(state: State, catalog: Catalog, steps: readonly Step[], moment: Moment): void {
  // Sources mean the state before the transaction.
  const images = steps.map((step) =>
    "source" in step && step.source ? imageOf(state, step.source) : undefined,
  );
  const touched = steps.map((step, index) => applyStep(state, catalog, step, images[index], moment));
  for (const lun of new Set(touched)) if (lun) state.forgetIfUnreferenced(lun);
}

function imageOf(state: State, { lunId, root, snapshot, sizeBytes, seq, time }: Source): Image {
  const lun = state.byId.get(lunId);
  const found = root ?? (snapshot === undefined ? lun!.tree.freeze() : lun!.snapshots.get(snapshot)!.root);
  return { lunId, root: Root.from(found), sizeBytes, seq, time };
}

/** Returns the LUN if it may have lost a reference. */
function applyStep(
  state: State,
  catalog: Catalog,
  step: Step,
  source: Image | undefined,
  moment: Moment,
): Lun | undefined {
  switch (step.kind) {
    case "createLun":
      createLun(state, step, new Root(heightFor(step.sizeBytes)), step.sizeBytes, moment);
      return undefined;
    case "clone": {
      const clone = createLun(state, step, source!.root, source!.sizeBytes, moment, step.source);
      const inherited = step.withSnapshots ? state.byId.get(source!.lunId)?.snapshots.values() : undefined;
      for (const snapshot of inherited ?? []) {
        if (snapshot.seq <= source!.seq)
          state.setSnapshot(clone, snapshot.name, { ...snapshot, lunId: clone.info.id });
      }
      return undefined;
    }
    case "configure": {
      const lun = state.named(step.name);
      const { keepMs = lun.info.keepMs, whenFull = lun.info.whenFull, flush } = step;
      lun.update({ keepMs, whenFull, ...(flush && { flush }) });
      state.releasedMore = true;
      return undefined;
    }
    case "deleteLun":
      state.named(step.name).delete(moment);
      state.releasedMore = true;
      return state.named(step.name);
    case "snapshot": {
      const { name, setId } = step;
      const lun = state.named(step.lun);
      state.setSnapshot(lun, name, { ...(source ?? lun.image(moment)), name, setId, createdSeq: moment.seq });
      return undefined;
    }
    case "deleteSnapshot":
      state.setSnapshot(state.named(step.lun), step.name, null);
      return state.named(step.lun);
    case "revert":
      state.byId.get(source!.lunId)!.revert(source!, moment);
      state.releasedMore = true;
      return undefined;
    case "bookmark": {
      const lun = state.named(step.lun);
      fileBookmark(catalog, lun.info.id, { ...moment, attributes: step.attributes }, true);
      if (step.pinned) state.setPin(lun, moment.seq, lun.image(moment));
      return undefined;
    }
    case "deleteBookmark": {
      const lun = state.named(step.lun);
      fileBookmark(catalog, lun.info.id, { seq: step.seq, time: 0, attributes: step.attributes }, false);
      if (lun.pins.has(step.seq)) state.setPin(lun, step.seq, null);
      return lun;
    }
    case "document":
      state.setDocument(step.table, step.key, step.value ?? null);
      return undefined;
  }
}

function createLun(
  state: State,
  { name, keepMs, whenFull, flush }: LunSettings & { readonly name: string },
  root: Root,
  sizeBytes: number,
  moment: Moment,
  source?: Source,
): Lun {
  return state.addLun({
    id: state.nextLunId++,
    name,
    sizeBytes,
    keepMs,
    whenFull,
    ...(flush && { flush }),
    createdTime: moment.time,
    deleted: false,
    ...(source && { origin: { lun: source.lun, seq: source.seq }, originId: source.lunId }),
    root,
    changed: moment,
    floor: moment,
  });
}
