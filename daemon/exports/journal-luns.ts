import type { Selector } from "../../protocol/control/points.js";
import { isoTime } from "../../protocol/control/time.js";
import { isName } from "../../protocol/control/values.js";
import type { MetaContext, StatusExtent } from "../../protocol/nbd/index.js";
import type { Point, Store } from "../../providers/journal/index.js";
import type { Luns } from "../luns/luns.js";
import type { Content, ExportKind, Subject, Target } from "./namespace.js";

const DIRTY = 1;
const MAX_DIRTY_RUNS = 4096;

/** Also for a LUN that is yet to be committed, so that it can be born in its container. */
export function lunSubject(name: string, id: number): Subject {
  return { name, id: `lun/${id}` };
}

/** The store's LUNs as exports. Internal ones have names that no user can spell, and are left out. */
export class JournalLuns implements ExportKind {
  constructor(
    private readonly store: Store,
    private readonly luns: Luns,
  ) {}

  names(): string[] {
    return this.store
      .luns()
      .map(({ name }) => name)
      .filter(isName);
  }

  find(name: string): Target | undefined {
    const lun = isName(name) ? this.store.lun(name) : undefined;
    if (!lun) return undefined;
    return {
      ...lunSubject(name, lun.id),
      noun: "LUN",
      deleted: lun.deleted,
      snapshotNames: () => this.store.snapshots(name).map((snapshot) => snapshot.name),
      snapshotId: (snapshot) => this.store.snapshot(name, snapshot)?.setId,
      open: (selector) => this.open(name, selector),
    };
  }

  private async open(name: string, selector: Selector): Promise<Content> {
    const { store } = this;
    const point = selector.kind === "now" ? undefined : await store.openPoint(name, selector);
    const bases: Point[] = [];
    return {
      device: point ?? this.luns.valve(name),
      writable: !point && !store.readOnly,
      seq: point?.seq,
      ...(point && { description: `${name} at record ${point.seq}, ${isoTime(point.time)}` }),
      async changesSince(snapshot): Promise<MetaContext> {
        const base = await store.openPoint(name, { kind: "snapshot", name: snapshot });
        bases.push(base);
        return {
          status(offset, length): Promise<StatusExtent[]> {
            if (point) return dirtyExtents(store, base, point, offset, length);
            const present = store.pin([name])[0]!;
            return dirtyExtents(store, base, present, offset, length).finally(() => present.close());
          },
        };
      },
      close(): void {
        for (const each of [point, ...bases]) each?.close();
      },
    };
  }
}

async function dirtyExtents(
  store: Store,
  from: Point,
  to: Point,
  offset: number,
  length: number,
): Promise<StatusExtent[]> {
  const page = await store.diff(from, to, { offset, length, limit: MAX_DIRTY_RUNS });
  const extents: StatusExtent[] = [];
  let position = offset;
  const extendTo = (wanted: number, flags: number): void => {
    const end = Math.min(wanted, offset + length);
    if (end <= position) return;
    const joinedBytes = extents.at(-1)?.flags === flags ? extents.pop()!.lengthBytes : 0;
    extents.push({ lengthBytes: joinedBytes + end - position, flags });
    position = end;
  };
  for (const changed of page.extents) {
    extendTo(changed.offset, 0);
    extendTo(changed.offset + changed.length, DIRTY);
  }
  extendTo(page.next ?? Infinity, 0);
  return extents;
}
