import type { Change, Store } from "./journal/index.js";
import { Table } from "./table.js";

/** A table whose rows can also be found by one or more groupings, at a cost that follows the size of the group. */
export class IndexedTable<T, Grouping extends string> extends Table<T> {
  /**
   * By grouping and group, the keys that may be in it. A key enters when its change is made, and leaves once its
   * removal is durable, so that no row is missed in between. The rows have the last word.
   */
  private readonly candidates = new Map<string, Set<string>>();
  private readonly settlements = new WeakMap<Change, () => void>();

  constructor(
    store: Store,
    name: string,
    private readonly groupings: Readonly<Record<Grouping, (row: T) => string>>,
  ) {
    super(store, name);
    this.rebuild();
    store.onCommit((changes) => {
      // A reader's rows are all replaced with each checkpoint that it follows.
      if (store.readOnly) this.rebuild();
      for (const change of changes) this.settlements.get(change)?.();
    });
  }

  /** Keys and rows, oldest first. */
  group(grouping: Grouping, group: string): [string, T][] {
    return [...(this.candidates.get(`${grouping} ${group}`) ?? [])].flatMap((key): [string, T][] => {
      const row = this.rows.get(key);
      return row !== undefined && this.groupings[grouping](row) === group ? [[key, row]] : [];
    });
  }

  override put(key: string, value: T): Change {
    const change = super.put(key, value);
    this.enter(key, value);
    // Again afterwards, since an earlier removal of the key may become durable in between.
    this.settlements.set(change, () => this.rows.has(key) && this.enter(key, value));
    return change;
  }

  override remove(key: string): Change {
    const change = super.remove(key);
    const row = this.rows.get(key);
    if (row !== undefined) this.settlements.set(change, () => this.rows.has(key) || this.leave(key, row));
    return change;
  }

  private rebuild(): void {
    this.candidates.clear();
    for (const [key, row] of this.rows) this.enter(key, row);
  }

  private enter(key: string, row: T): void {
    for (const group of this.groupsOf(row)) {
      this.candidates.set(group, (this.candidates.get(group) ?? new Set<string>()).add(key));
    }
  }

  private leave(key: string, row: T): void {
    for (const group of this.groupsOf(row)) {
      const keys = this.candidates.get(group);
      if (keys?.delete(key) && keys.size === 0) this.candidates.delete(group);
    }
  }

  private groupsOf(row: T): string[] {
    return Object.entries<(row: T) => string>(this.groupings).map(([name, of]) => `${name} ${of(row)}`);
  }
}
