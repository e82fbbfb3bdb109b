import { RetrolunError } from "../protocol/errors.js";
import type { Change, Store } from "../providers/journal/index.js";

const FORMAT_VERSION = 1;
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

/** A daemon that misread newer masks could serve data to the wrong host. */
export async function checkDocumentFormat(store: Store): Promise<void> {
  const table = new Table<number>(store, "daemon");
  const version = table.rows.get("version");
  if (version === undefined && !store.readOnly) await store.commit([table.put("version", FORMAT_VERSION)]);
  if (version !== undefined && version > FORMAT_VERSION) {
    const message = `the store's settings have format ${version}, and this retrolun reads up to ${FORMAT_VERSION}; upgrade it`;
    throw new RetrolunError("STORE_TOO_NEW", message);
  }
}
