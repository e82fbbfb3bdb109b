export interface StoredObject {
  readonly key: string;
  readonly sizeBytes: number;
}

export interface ObjectPage {
  readonly objects: readonly StoredObject[];
  /** Pass it to `list` for the next page. Absent on the last. */
  readonly next?: string;
}

/**
 * Where a backup repository or a remote journal keeps its objects. Keys are relative paths with "/" between their parts.
 * A change is durable, and seen by every later `get` and `list` of any process, once it resolves.
 * One that is refused, for lack of rights or of space, fails with the reason CANNOT_WRITE;
 * a request that is worth repeating fails with REMOTE_UNAVAILABLE.
 */
export interface ObjectStorage {
  /** For messages. */
  readonly location: string;
  /** The object appears whole or not at all. After success the caller may reuse `content`. */
  put(key: string, content: Buffer): Promise<void>;
  /** Like `put`, but if the key exists, changes nothing and returns false. */
  putIfAbsent(key: string, content: Buffer): Promise<boolean>;
  /** `undefined` if the key is missing. A range is cut short, perhaps to nothing, at the end of the object. */
  get(key: string, range?: { offsetBytes: number; lengthBytes: number }): Promise<Buffer | undefined>;
  /** Keys that start with the prefix, ascending. */
  list(prefix: string, next?: string): Promise<ObjectPage>;
  /** Does nothing if the key is missing. */
  delete(key: string): Promise<void>;
  /** Removes what interrupted puts left below a prefix that ends in "/". Called only while nobody else writes backups. */
  removeLeftovers?(prefix: string): Promise<void>;
  /** Fails the requests under way, and all later ones. */
  close?(): void;
}

export async function* listObjects(storage: ObjectStorage, prefix: string): AsyncGenerator<StoredObject> {
  let next: string | undefined;
  do {
    const page = await storage.list(prefix, next);
    yield* page.objects;
    next = page.next;
  } while (next !== undefined);
}
