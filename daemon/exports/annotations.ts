import type { Change, Store } from "../../providers/journal/index.js";
import { commitInParts, Table } from "../table.js";
import type { Namespace, Subject } from "./namespace.js";

interface Row<T> {
  readonly subject: Pick<Subject, "name" | "id">;
  readonly value: T;
}

/** A table of facts about exports and snapshots, filed under their ids. `key` tells several of one apart. */
export class Annotation<T> {
  constructor(private readonly table: Table<Row<T>>) {}

  get size(): number {
    return this.table.rows.size;
  }

  get(subject: Subject, key = ""): T | undefined {
    return this.table.rows.get(`${subject.id} ${key}`)?.value;
  }

  put({ name, id }: Subject, value: T, key = ""): Change {
    return this.table.put(`${id} ${key}`, { subject: { name, id }, value });
  }

  remove(subject: Subject, key = ""): Change {
    return this.table.remove(`${subject.id} ${key}`);
  }

  rows(): Row<T>[] {
    return [...this.table.rows.values()];
  }
}

/**
 * All such tables. A row whose subject is gone applies to nothing, whoever deleted the subject and
 * whenever the daemon died, so removing it is mere housekeeping.
 */
export class Annotations {
  private readonly tables: Table<Row<unknown>>[] = [];

  constructor(
    private readonly store: Store,
    private readonly namespace: Namespace,
  ) {}

  table<T>(name: string): Annotation<T> {
    const table = new Table<Row<T>>(this.store, name);
    this.tables.push(table);
    return new Annotation(table);
  }

  /** Removes the rows of subjects that are gone. Every kind of export must be in the namespace by now. */
  async tidy(): Promise<void> {
    const stale: Change[] = [];
    const ids = new Map<string, string | undefined>();
    for (const table of this.tables) {
      for (const [key, { subject }] of table.rows) {
        if (!ids.has(subject.name)) ids.set(subject.name, this.namespace.findSubject(subject.name)?.id);
        if (ids.get(subject.name) !== subject.id) stale.push(table.remove(key));
      }
    }
    // A full store must not fail the delete or the start that this follows. The next call tries again.
    await commitInParts(this.store, stale).catch(() => {});
  }
}
