import type { BlockDevice, Completion } from "../protocol/block-device.js";
import type { LunInformation } from "../protocol/images/components/index.js";
import type { Disk } from "./disk/disk.js";

export type { BlockDevice, Completion, Disk, LunInformation };

/** Providers are tried in this order. */
export const PROVIDER_CLASSES = ["hardware", "software", "system"] as const;
export type ProviderClass = (typeof PROVIDER_CLASSES)[number];

export interface CopyRequest {
  readonly lun: string;
  /** What the copy is called: `nightly` for `db@nightly`. The caller keeps it unique within the LUN. */
  readonly name: string;
}

/** A set has at most one copy of a LUN, however many of its volumes lie there. */
export interface CopyId {
  readonly setId: string;
  /** The source LUN. */
  readonly lun: string;
}

/** A finished copy. */
export interface TargetLun extends CopyId {
  readonly name: string;
  /** Never changes, and differs from that of every other LUN and copy. */
  readonly information: LunInformation;
  /** Why it cannot be opened, if it cannot. It can still be freed. */
  readonly problem?: string;
}

/** Read-only. Once its copy is freed a read may fail, but never returns other data. */
export interface TargetDevice extends BlockDevice {
  close(): void;
}

export interface Progress {
  readonly doneBytes: number;
  readonly totalBytes: number;
}

export interface SourceLun {
  readonly kind: "journal" | "attached";
  readonly information: LunInformation;
  /** The live LUN, for reading. Reads go on while writes are held. */
  readonly device: BlockDevice;
}

export interface ProviderContext {
  /** Where the provider may keep files. It makes the directory if it needs it. */
  readonly directory: string;
  readonly disk: Disk;
  lun(name: string): SourceLun | undefined;
}

/**
 * Storage that makes point-in-time copies of whole LUNs. A set goes through `beginPrepare`, `endPrepare`,
 * `preCommit`, `commit` and `postCommit`, or ends with `abort`. Several sets may be under way at once.
 */
export interface Provider {
  /** A GUID in lower case that never changes: sets and documents record it. */
  readonly id: string;
  readonly name: string;
  readonly class: ProviderClass;

  /** Comes first. Drops what a crash left of copies that never became target LUNs. */
  load(context: ProviderContext): Promise<void>;
  /** Comes last. Gives up the sets under way, and keeps the finished ones. */
  unload(): Promise<void>;

  /** Whether it can copy all of these LUNs. `requested`: the user named this provider. */
  supports(luns: readonly string[], requested: boolean): Promise<boolean>;
  /** Adds LUNs to the set and starts slow work in the background. A LUN that the set has is passed over. */
  beginPrepare(setId: string, copies: readonly CopyRequest[]): Promise<void>;
  /** Of the background work; both numbers are 0 if there is none. */
  progress(setId: string): Progress;
  /** Waits for the background work. Applications still run. */
  endPrepare(setId: string): Promise<void>;
  /** Applications are frozen; writes may still arrive. */
  preCommit(setId: string): Promise<void>;
  /** Fixes the content. Writes to the LUNs are held and drained, so it must be nearly instant. */
  commit(setId: string): Completion;
  /** Writes flow again. Once this resolves, the copies are durable and are target LUNs. */
  postCommit(setId: string): Promise<void>;
  /**
   * Durably removes all that the set has, finished copies too. It may come at any time: during another call
   * for the set (which may then fail), twice, after a restart, or for a set that the provider never saw.
   */
  abort(setId: string): Promise<void>;

  /** The finished copies of one set, or of all. */
  targetLuns(setId?: string): Promise<TargetLun[]>;
  /** Makes copies ready for another host to open. Fails with COPY_NOT_FOUND, or with a copy's problem. */
  locateLuns(copies: readonly CopyId[]): Promise<void>;
  /** Fails as `locateLuns` does. */
  openTarget(copy: CopyId): Promise<TargetDevice>;
  /** The identity of a source LUN that it supports. */
  lunInformation(lun: string): Promise<LunInformation>;
  /** No volume uses the copy any more: durably removes it. Does nothing if it is gone. */
  freeLun(copy: CopyId): Promise<void>;
}

/** The default export of a provider module. `options` come from the configuration, unchecked. */
export type ProviderFactory = (options: unknown) => Provider | Promise<Provider>;
