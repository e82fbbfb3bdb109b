import { ignore } from "../../protocol/tasks.js";
import { IndexedTable } from "../../providers/indexed-table.js";
import type { Change, Store } from "../../providers/journal/index.js";
import { commitInParts, type Table } from "../../providers/table.js";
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

/** One whose values are names, and which can also be asked who has a name. */
export class IndexedAnnotation extends Annotation<string> {
  constructor(private readonly indexed: IndexedTable<Row<string>, "subject" | "value">) {
    super(indexed);
  }

  subjectsWith(value: string): Subject[] {
    return this.indexed.group("value", value).map(([, { subject }]) => subject);
  }
}

/**
 * All such tables. A row whose subject is gone applies to nothing, whoever deleted the subject and
 * whenever the daemon died, so removing it is mere housekeeping.
 */
export class Annotations {
  private readonly tables: Pick<IndexedTable<Row<unknown>, "subject">, "rows" | "group" | "remove">[] = [];

  constructor(
    private readonly store: Store,
    private readonly namespace: Namespace,
  ) {}

  table<T>(name: string): Annotation<T> {
    const table = new IndexedTable<Row<unknown>, "subject">(this.store, name, {
      subject: ({ subject }) => subject.id,
    });
    this.tables.push(table);
    return new Annotation(table as Table<Row<T>>);
  }

  indexedTable(name: string): IndexedAnnotation {
    const table = new IndexedTable<Row<string>, "subject" | "value">(this.store, name, {
      subject: ({ subject }) => subject.id,
      value: ({ value }) => value,
    });
    this.tables.push(table);
    return new IndexedAnnotation(table);
  }

  /** After a delete: removes the rows of these subjects and of their exports, as far as those are gone. */
  async tidy(deleted: readonly Subject[]): Promise<void> {
    const suspects = deleted.flatMap((subject) => (subject.parent ? [subject, subject.parent] : [subject]));
    const goneIds = new Set(suspects.filter((subject) => this.isGone(subject)).map(({ id }) => id));
    await this.commit(
      this.tables.flatMap((table) =>
        [...goneIds].flatMap((id) => table.group("subject", id).map(([key]) => table.remove(key))),
      ),
    );
  }

  /** At start: removes all rows of subjects that are gone. Every kind of export must be in the namespace by now. */
  async sweep(): Promise<void> {
    const stale: Change[] = [];
    const verdicts = new Map<string, boolean>();
    for (const table of this.tables) {
      for (const [key, { subject }] of table.rows) {
        if (!verdicts.has(subject.id)) verdicts.set(subject.id, this.isGone(subject));
        if (verdicts.get(subject.id)) stale.push(table.remove(key));
      }
    }
    await this.commit(stale);
  }

  private isGone({ name, id }: Subject): boolean {
    return this.namespace.findSubject(name)?.id !== id;
  }

  /** A failure must not fail the delete or the start that this follows. The next start tries again. */
  private commit(removals: readonly Change[]): Promise<void> {
    return commitInParts(this.store, removals).catch(ignore);
  }
}
