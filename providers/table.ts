import type { Change, Store } from "./journal/index.js";

const CHANGES_PER_COMMIT = 256;

/** One table of the store's documents. Its changes go into a commit together with whatever they belong to. */
export class Table<T> {
  readonly rows: ReadonlyMap<string, T>;

  constructor(
    store: Store,
    private readonly name: string,
  ) {
    this.rows = store.documents<T>(name);
  }

  put(key: string, value: T): Change {
    return { kind: "document", table: this.name, key, value };
  }

  remove(key: string): Change {
    return { kind: "document", table: this.name, key, value: null };
  }
}

/** For changes that need not be atomic, and may be too many for one record. They apply in order. */
export async function commitInParts(store: Store, changes: readonly Change[]): Promise<void> {
  for (let start = 0; start < changes.length; start += CHANGES_PER_COMMIT) {
    await store.commit(changes.slice(start, start + CHANGES_PER_COMMIT));
  }
}
