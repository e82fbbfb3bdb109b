import { RetrolunError } from "../protocol/errors.js";
import { ignore, Turns } from "../protocol/tasks.js";
import { checkUsable, copyNotFound, describeLun, NO_PROGRESS, setNotUnderWay } from "./copies.js";
import { IndexedTable } from "./indexed-table.js";
import type { Change, Point, SnapshotInfo, Store } from "./journal/index.js";
import type {
  Completion,
  CopyId,
  CopyRequest,
  LunInformation,
  Progress,
  Provider,
  TargetDevice,
  TargetLun,
} from "./provider.js";
import { commitInParts } from "./table.js";

/** Marks the snapshots made here, so that clearing up after a crash never takes an imported or cloned one. */
const TABLE = "provider.journal.copies";

type CopyRecord = CopyId & CopyRequest;

interface OpenSet {
  /** By LUN. */
  readonly names: Map<string, string>;
  points?: Point[];
  saving?: Promise<unknown>;
}

const keyOf = ({ setId, lun }: CopyId): string => `${setId}/${lun}`;

export function journalLunInformation(store: Store, name: string): LunInformation | undefined {
  const lun = store.lun(name);
  return lun && !lun.deleted ? describeLun("journal", [store.id, lun.id], lun.sizeBytes) : undefined;
}

/** Pins a point at commit, and makes it an ordinary snapshot of the store afterwards. */
export class JournalProvider implements Provider {
  readonly id = "6f0d3c1e-8a54-4b7c-9e21-5d7a40c3b9f1";
  readonly name = "journal";
  readonly class = "hardware";
  private readonly sets = new Map<string, OpenSet>();
  private readonly removals = new Turns();
  private readonly table: IndexedTable<CopyRecord, "set">;

  constructor(private readonly store: Store) {
    this.table = new IndexedTable<CopyRecord, "set">(store, TABLE, { set: ({ setId }) => setId });
  }

  async load(): Promise<void> {
    const stale = this.records().filter((record) => !this.snapshotOf(record));
    // Marks of snapshots deleted directly are harmless, so a full store must not stop the start for them.
    const removals = stale.map((record) => this.table.remove(keyOf(record)));
    await commitInParts(this.store, removals).catch(ignore);
  }

  async unload(): Promise<void> {
    for (const setId of [...this.sets.keys()]) await this.release(setId);
  }

  async supports(luns: readonly string[]): Promise<boolean> {
    return luns.every((lun) => this.store.lun(lun)?.deleted === false);
  }

  async beginPrepare(setId: string, copies: readonly CopyRequest[]): Promise<void> {
    const set = this.sets.get(setId) ?? { names: new Map() };
    this.sets.set(setId, set);
    for (const { lun, name } of copies) {
      if (set.names.has(lun)) continue;
      // The store would refuse it too, but only after the applications have been frozen.
      if (this.store.snapshot(lun, name)) {
        throw new RetrolunError(
          "SNAPSHOT_EXISTS",
          `"${lun}@${name}" exists; delete it or choose another name`,
        );
      }
      set.names.set(lun, name);
    }
  }

  progress(): Progress {
    return NO_PROGRESS;
  }

  async endPrepare(setId: string): Promise<void> {
    this.openSet(setId);
  }

  async preCommit(setId: string): Promise<void> {
    this.openSet(setId);
  }

  commit(setId: string): Completion {
    const set = this.openSet(setId);
    set.points ??= this.store.pin([...set.names.keys()]);
    return undefined;
  }

  async postCommit(setId: string): Promise<void> {
    const set = this.openSet(setId);
    if (!set.points) throw setNotUnderWay(setId);
    const changes = set.points.flatMap((source): Change[] => {
      const record = { setId, lun: source.lun, name: set.names.get(source.lun)! };
      return [{ kind: "snapshot", ...record, source }, this.table.put(keyOf(record), record)];
    });
    set.saving = this.store.commit(changes);
    await set.saving;
    await this.release(setId);
  }

  async abort(setId: string): Promise<void> {
    await this.release(setId);
    await this.remove(() => this.records(setId));
  }

  async targetLuns(setId?: string): Promise<TargetLun[]> {
    const targets: TargetLun[] = [];
    for (const record of this.records(setId)) {
      const snapshot = this.snapshotOf(record);
      if (!snapshot) continue;
      const information = describeLun("journal copy", [this.store.id, keyOf(record)], snapshot.sizeBytes);
      targets.push({ ...record, information });
    }
    return targets;
  }

  locateLuns(copies: readonly CopyId[]): Promise<void> {
    return checkUsable(this, copies);
  }

  async openTarget(copy: CopyId): Promise<TargetDevice> {
    const record = this.table.rows.get(keyOf(copy));
    if (!record || !this.snapshotOf(record)) throw copyNotFound(copy);
    return this.store.openPoint(record.lun, { kind: "snapshot", name: record.name });
  }

  async lunInformation(lun: string): Promise<LunInformation> {
    const information = journalLunInformation(this.store, lun);
    if (!information) throw new RetrolunError("LUN_NOT_FOUND", `there is no journal LUN "${lun}"`);
    return information;
  }

  freeLun(copy: CopyId): Promise<void> {
    return this.remove(() => [this.table.rows.get(keyOf(copy))].filter((record) => record !== undefined));
  }

  /** Of one set, or of all. */
  private records(setId?: string): CopyRecord[] {
    if (setId === undefined) return [...this.table.rows.values()];
    return this.table.group("set", setId).map(([, record]) => record);
  }

  /** The name may have passed to another set's snapshot since. */
  private snapshotOf({ setId, lun, name }: CopyRecord): SnapshotInfo | undefined {
    const snapshot = this.store.snapshot(lun, name);
    return snapshot?.setId === setId ? snapshot : undefined;
  }

  private openSet(setId: string): OpenSet {
    const set = this.sets.get(setId);
    if (!set) throw setNotUnderWay(setId);
    return set;
  }

  private async release(setId: string): Promise<void> {
    const set = this.sets.get(setId);
    if (set?.saving) await set.saving.catch(ignore);
    if (!this.sets.delete(setId)) return;
    for (const point of set?.points ?? []) point.close();
  }

  /** One removal at a time: a second call for the same copy must neither fail nor answer before the first. */
  private remove(find: () => CopyRecord[]): Promise<void> {
    return this.removals.run(async () => {
      const changes = find().flatMap((record): Change[] =>
        this.snapshotOf(record)
          ? [{ kind: "deleteSnapshot", lun: record.lun, name: record.name }, this.table.remove(keyOf(record))]
          : [this.table.remove(keyOf(record))],
      );
      if (changes.length > 0) await this.store.commit(changes);
    });
  }
}
