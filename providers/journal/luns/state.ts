import { RetrolunError } from "../../../protocol/errors.js";
import type { Catalog } from "../catalog/catalog.js";
import { keys, prefixes, tableOf } from "../catalog/keys.js";
import { sortable } from "../log/segment.js";
import type { Pages } from "../map/pages.js";
import { Root } from "../map/root.js";
import {
  type Image,
  Lun,
  type LunOwner,
  type LunRow,
  type Snapshot,
  type Span,
  type SpanLimits,
} from "./lun.js";

interface DocumentRow {
  readonly table: string;
  readonly key: string;
  readonly value: unknown;
}

export function lunNotFound(name: string): RetrolunError {
  return new RetrolunError("LUN_NOT_FOUND", `there is no LUN "${name}"; see "retrolun lun list"`);
}

export function lunDeleted(name: string): RetrolunError {
  return new RetrolunError(
    "LUN_DELETED",
    `LUN "${name}" is deleted; revert to one of its snapshots to bring it back`,
  );
}

export function snapshotNotFound(lun: string, name: string): RetrolunError {
  return new RetrolunError(
    "SNAPSHOT_NOT_FOUND",
    `there is no snapshot "${lun}@${name}"; see "retrolun snapshot list"`,
  );
}

export function inOrder(snapshots: Iterable<Snapshot>): Snapshot[] {
  return [...snapshots].sort(
    (one, other) =>
      one.seq - other.seq ||
      one.createdSeq - other.createdSeq ||
      one.lunId - other.lunId ||
      (one.name < other.name ? -1 : 1),
  );
}

/** The LUNs, snapshots and documents in memory. Every change here is also noted in the catalog. */
export class State implements LunOwner {
  readonly byId = new Map<number, Lun>();
  readonly byName = new Map<string, Lun>();
  /** What open points hold. Never stored. */
  readonly openImages = new Set<Image>();
  /** Those that the last collection saw. Only their closing can free what it had to keep. */
  surveyedImages = new WeakSet<Image>();
  nextLunId = 1;
  /** Snapshots and pinned bookmarks. */
  heldCount = 0;
  releasedBlocks = 0;
  /** Something of unknown size has been let go. True at first, since the last run may not have finished. */
  releasedMore = true;
  private readonly tables = new Map<string, Map<string, unknown>>();

  constructor(
    readonly pages: Pages,
    private readonly catalog: Catalog,
    readonly spanLimits: SpanLimits,
  ) {}

  /** Replaces everything. A device or point that is open keeps the content that it had. */
  load(rows: ReadonlyMap<string, unknown>): void {
    for (const table of [this.byId, this.byName, ...this.tables.values()]) table.clear();
    this.heldCount = 0;
    const rowsOf = <T>(table: string): T[] =>
      [...rows].flatMap(([key, row]) => (tableOf(key) === table ? [row as T] : []));
    for (const row of rowsOf<LunRow>("lun").sort((one, other) => one.id - other.id))
      this.addLun(row).dirty = false;
    for (const row of rowsOf<Snapshot>("snapshot")) {
      this.byId.get(row.lunId)!.snapshots.set(row.name, { ...row, root: Root.from(row.root) });
    }
    for (const row of rowsOf<Image>("pin"))
      this.byId.get(row.lunId)!.pins.set(row.seq, { ...row, root: Root.from(row.root) });
    for (const lun of this.byId.values()) this.heldCount += lun.snapshots.size + lun.pins.size;
    for (const { table, key, value } of rowsOf<DocumentRow>("document"))
      this.documents(table).set(key, value);
  }

  /** Puts the LUNs that changed into the catalog's next checkpoint. */
  fileLuns(): void {
    for (const lun of this.byId.values()) {
      if (lun.dirty) this.catalog.put(keys.lun(lun.info.id), lun.row());
      lun.dirty = false;
    }
  }

  fileSpan(lun: Lun, span: Span): void {
    this.catalog.put(prefixes.span(lun.info.id) + sortable(span.lastSeq), span);
  }

  /** Deleted LUNs that are still kept count too. */
  named(name: string): Lun {
    const lun = this.byName.get(name);
    if (!lun) throw lunNotFound(name);
    return lun;
  }

  live(name: string): Lun {
    const lun = this.named(name);
    if (lun.info.deleted) throw lunDeleted(name);
    return lun;
  }

  addLun(row: LunRow): Lun {
    const lun = new Lun(this, row);
    this.byId.set(row.id, lun);
    this.byName.set(row.name, lun);
    return lun;
  }

  /** A deleted LUN goes with its last snapshot or pinned bookmark. */
  forgetIfUnreferenced(lun: Lun): void {
    if (!lun.info.deleted || lun.snapshots.size > 0 || lun.pins.size > 0) return;
    this.byId.delete(lun.info.id);
    this.byName.delete(lun.info.name);
    this.catalog.put(keys.lun(lun.info.id), null);
  }

  setSnapshot(lun: Lun, name: string, snapshot: Snapshot | null): void {
    this.setHeld(lun.snapshots, name, snapshot);
    this.catalog.put(keys.snapshot(lun.info.id, name), snapshot);
  }

  setPin(lun: Lun, seq: number, image: Image | null): void {
    this.setHeld(lun.pins, seq, image);
    this.catalog.put(keys.pin(lun.info.id, seq), image);
  }

  documents(table: string): Map<string, unknown> {
    if (!this.tables.has(table)) this.tables.set(table, new Map());
    return this.tables.get(table)!;
  }

  setDocument(table: string, key: string, value: unknown): void {
    if (value === null) this.documents(table).delete(key);
    else this.documents(table).set(key, value);
    // A copy, so that a caller who changes what it was given cannot change what is stored.
    this.catalog.put(
      keys.document(table, key),
      value === null ? null : { table, key, value: structuredClone(value) },
    );
  }

  private setHeld<K, V>(held: Map<K, V>, key: K, value: V | null): void {
    this.heldCount -= held.size;
    if (value) held.set(key, value);
    else this.releasedMore = held.delete(key) || this.releasedMore;
    this.heldCount += held.size;
  }
}
