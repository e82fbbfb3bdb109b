import { RetrolunError } from "../../protocol/errors.js";
import type { ObjectStorage } from "../../protocol/storage/object-storage.js";
import { ignore } from "../../protocol/tasks.js";
import { type Clock, systemClock } from "../clock.js";
import type { Disk } from "../disk/disk.js";
import { systemDisk } from "../disk/system-disk.js";
import { type Databases, levelDatabases } from "./catalog/databases.js";
import type { Encoding } from "./remote/object-format.js";
import { MIN_STORE_BYTES } from "./space-budget.js";
import type { StoreEvent } from "./types.js";

export interface StoreOptions {
  readonly directory: string;
  /** Caps the store's files. */
  readonly maxBytes?: number;
  /** For map pages. The collector takes up to half as much again while it runs. */
  readonly cacheBytes?: number;
  readonly onEvent?: (event: StoreEvent) => void;
  readonly remote?: RemoteOptions;
  readonly disk?: Disk;
  readonly clock?: Clock;
  readonly databases?: Databases;
  readonly tuning?: Partial<Tuning>;
}

export interface RemoteOptions extends Encoding {
  /** The store closes it. */
  readonly storage: ObjectStorage;
  /** "take-over" fences out the bucket's writer, unless that is this store. "reader" follows the writer. */
  readonly role?: "writer" | "take-over" | "reader";
  /** Caps the local directory. */
  readonly localBytes?: number;
  /** A change is published within this time, if the endpoint keeps up. */
  readonly intervalMs?: number;
}

/** Sizes that a test shrinks, to reach in a few writes what otherwise takes gigabytes. */
export interface Tuning {
  /** Between checkpoints, and at most in one span of history. */
  readonly intervalRecords: number;
  /** Between rounds of background work; 0 for none. */
  readonly tickMs: number;
  readonly segmentBlocks?: number;
  readonly surveyAddresses?: number;
}

export interface Settings extends Required<Omit<StoreOptions, "tuning" | "remote">> {
  readonly remote: RemoteOptions | undefined;
  readonly readOnly: boolean;
  /** Hears of damage that would keep the store from opening, which then opens without what is damaged. */
  readonly onFault?: (message: string) => void;
  readonly tuning: Tuning;
}

const DEFAULT_CACHE_BYTES = 64 * 1024 * 1024;
export const MIN_CACHE_BYTES = 64 * 1024;

export function settingsOf(options: StoreOptions): Settings {
  const { directory, maxBytes = Infinity, cacheBytes = DEFAULT_CACHE_BYTES } = options;
  const { remote } = options;
  const smallestBytes = Math.min(maxBytes, remote?.localBytes ?? Infinity);
  if (!(smallestBytes >= MIN_STORE_BYTES) && !options.tuning?.segmentBlocks) {
    throw new RetrolunError("LIMIT_EXCEEDED", `a store needs at least 32 MiB, not ${smallestBytes} bytes`);
  }
  if (!(cacheBytes >= MIN_CACHE_BYTES)) {
    throw new RetrolunError("LIMIT_EXCEEDED", `the map cache needs at least 64 KiB, not ${cacheBytes} bytes`);
  }
  return {
    directory,
    maxBytes,
    cacheBytes,
    remote,
    readOnly: remote?.role === "reader",
    onEvent: options.onEvent ?? ignore,
    disk: options.disk ?? systemDisk,
    clock: options.clock ?? systemClock,
    databases: options.databases ?? levelDatabases(directory),
    tuning: { intervalRecords: 65_536, tickMs: 1000, ...options.tuning },
  };
}
