import { setTimeout as sleep } from "node:timers/promises";
import { errorMessage, RetrolunError } from "../../../protocol/errors.js";
import { ignore } from "../../../protocol/tasks.js";
import { type Changes, readResident } from "../catalog/catalog.js";
import { CatalogFiles } from "../catalog/catalog-files.js";
import { HEAD_KEY, keys } from "../catalog/keys.js";
import type { Head } from "../checkpointer.js";
import type { StoreDirectory } from "../directory.js";
import type { RemoteOptions } from "../options.js";
import { segmentsIn } from "../recovery.js";
import type { Bucket, Manifest } from "./bucket.js";
import {
  BINDING_KEY,
  type Binding,
  downloadCatalog,
  downloadLatestCatalog,
  fence,
  heldByAnother,
  holdsNoStore,
  isOurs,
  takenOver,
} from "./claim.js";
import { isPassing } from "./fetcher.js";

/** How long a store that already has its bucket waits for the endpoint before it starts without. */
const STARTUP_PATIENCE_MS = 3000;

export interface Attachment {
  /** Set if the directory has just been filled from this manifest. */
  readonly adopted?: Manifest;
  /** The endpoint answered, and the bucket holds no store. */
  readonly isEmpty?: boolean;
}

/** Settles whose the bucket is, and fills the directory from it if the role asks for that. Needs the lock. */
export async function attach(
  bucket: Bucket,
  directory: StoreDirectory,
  role: RemoteOptions["role"],
  warn: (message: string) => void,
): Promise<Attachment> {
  const { location } = bucket.storage;
  if (role === "reader") {
    await emptyCatalog(directory, location);
    return { adopted: await downloadLatestCatalog(bucket, directory) };
  }
  const isTakeOver = role === "take-over";
  // An interrupted take-over leaves a part of a catalog, and nothing of its own.
  const binding = await readBinding(directory).catch(async (error) =>
    isTakeOver && !(await directory.hasLogFiles()) ? undefined : Promise.reject(error),
  );
  let latest: Manifest | undefined;
  try {
    latest = await (binding && !isTakeOver ? patiently(bucket.latest()) : bucket.latest());
  } catch (error) {
    if (!binding || isTakeOver || !isPassing(error)) throw error;
    warn(`starting without the bucket, and will keep trying: ${errorMessage(error)}`);
    return {};
  }
  if (!latest && isTakeOver) throw holdsNoStore(location);
  if (!latest) await bucket.requireConditionalWrites();
  if (isOurs(latest, binding)) return { isEmpty: !latest };
  if (!isTakeOver) throw binding ? takenOver(location) : heldByAnother(location);
  await emptyCatalog(directory, location);
  await bucket.requireConditionalWrites();
  const adopted = await fence(bucket);
  await downloadCatalog(bucket, adopted, directory);
  return { adopted };
}

/** What makes the rows of a downloaded catalog those of a store that ends where the bucket's journal does. */
export function adoptionChanges(
  rows: ReadonlyMap<string, unknown>,
  manifest: Manifest,
  location: string,
  isReader: boolean,
): Changes {
  const changes: Changes = new Map();
  const head = rows.get(HEAD_KEY) as Head;
  let { seq } = head;
  for (const { start, lastSeq } of segmentsIn(rows)) {
    if (start >= manifest.endAddress) changes.set(keys.segment(start), null);
    else if (!isReader) seq = Math.max(seq, lastSeq);
  }
  const binding: Binding = { location, nonces: [manifest.nonce] };
  return changes
    .set(BINDING_KEY, binding)
    .set(HEAD_KEY, { ...head, tail: { ...head.tail, start: manifest.endAddress, seq } });
}

async function readBinding(directory: StoreDirectory): Promise<Binding | undefined> {
  return (await readResident(await directory.loadCatalog())).get(BINDING_KEY) as Binding | undefined;
}

/** Every change is in a log file until it is uploaded, so a directory without one has nothing to lose. */
async function emptyCatalog(directory: StoreDirectory, location: string): Promise<void> {
  if (await directory.hasLogFiles()) {
    const message = `${directory.path} holds data that ${location} may lack, and it is left as it is; use an empty data directory`;
    throw new RetrolunError("STORE_NOT_EMPTY", message);
  }
  await new CatalogFiles(directory.disk, directory.catalogPath).removeLeftovers();
}

async function patiently<T>(request: Promise<T>): Promise<T> {
  const done = new AbortController();
  const timeout = sleep(STARTUP_PATIENCE_MS, undefined, { signal: done.signal }).then(() =>
    Promise.reject(new Error("no answer")),
  );
  timeout.catch(ignore);
  return Promise.race([request, timeout]).finally(() => done.abort());
}
