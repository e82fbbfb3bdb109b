import type { Catalog } from "./catalog/catalog.js";
import type { Head } from "./checkpointer.js";
import type { StoreDirectory } from "./directory.js";
import type { Segments } from "./log/segments.js";
import type { Bucket, Manifest } from "./remote/bucket.js";
import type { Binding } from "./remote/claim.js";
import type { FrameCache } from "./remote/frame-cache.js";
import type { Ballast } from "./space-budget.js";

/** What opening a store has found and opened, for the engine to take over. */
export interface RecoveredParts {
  readonly lock: { close(): Promise<void> };
  readonly directory: StoreDirectory;
  readonly catalog: Catalog;
  readonly segments: Segments;
  readonly ballast: Ballast;
  readonly head: Head;
  readonly remote: RemoteParts | undefined;
}

export interface RemoteParts {
  readonly bucket: Bucket;
  readonly binding: Binding | undefined;
  readonly cache: FrameCache;
  readonly adopted: Manifest | undefined;
}
