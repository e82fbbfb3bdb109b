import { RetrolunError } from "../protocol/errors.js";
import type { Store } from "../providers/journal/index.js";
import { Table } from "../providers/table.js";

const FORMAT_VERSION = 1;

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
