import type { BlockDevice } from "../../protocol/block-device.js";

/** What a LUN does when the store is nearly full: give up its oldest history, or refuse writes. */
export type WhenFull = "shorten" | "refuse";

export interface LunSettings {
  /** How long every write stays a restore point. */
  readonly keepMs: number;
  readonly whenFull: WhenFull;
  /** Where a flush must have put the data. Local unless set. */
  readonly flush?: "local" | "remote";
}

export interface LunInfo extends LunSettings {
  readonly name: string;
  /** Never reused within a store. */
  readonly id: number;
  readonly sizeBytes: number;
  readonly createdTime: number;
  /** Deleted, but kept by snapshots or pinned bookmarks. It has no device, and its name is not free. */
  readonly deleted: boolean;
  /** The LUN that it was cloned from, and where in the journal. */
  readonly origin?: { readonly lun: string; readonly seq: number };
}

export interface SnapshotInfo {
  readonly lun: string;
  readonly name: string;
  readonly setId: string;
  readonly sizeBytes: number;
  /** The moment that it holds. */
  readonly seq: number;
  readonly time: number;
}

export type Attributes = Readonly<Record<string, string>>;

export interface Bookmark {
  readonly lun: string;
  readonly seq: number;
  readonly time: number;
  readonly attributes: Attributes;
  readonly pinned: boolean;
}

export type PointSelector =
  | { readonly kind: "now" }
  | { readonly kind: "snapshot"; readonly name: string }
  | { readonly kind: "seq"; readonly seq: number }
  | { readonly kind: "time"; readonly time: number }
  | { readonly kind: "bookmark"; readonly attributes: Attributes };

/** A LUN at one moment, read-only. Its data stays until `close`, whatever is deleted or expires. */
export interface Point extends BlockDevice {
  readonly lun: string;
  readonly seq: number;
  readonly time: number;
  close(): void;
}

export interface NewLun extends LunSettings {
  readonly name: string;
  /** Fails the commit unless the LUN gets this id, so that other changes in it may refer to the LUN. */
  readonly expectedId?: number;
}

/** One step of a transaction. Each sees the steps before it. */
export type Change =
  | ({ readonly kind: "createLun"; readonly sizeBytes: number } & NewLun)
  | ({
      readonly kind: "clone";
      readonly source: Point;
      /** Also give the clone the source's snapshots up to the point. */
      readonly withSnapshots?: boolean;
    } & NewLun)
  | ({ readonly kind: "configure"; readonly name: string } & Partial<LunSettings>)
  | { readonly kind: "deleteLun"; readonly name: string }
  /** Of `source`, a point of the same LUN; without one, of the LUN as it is. */
  | {
      readonly kind: "snapshot";
      readonly lun: string;
      readonly name: string;
      readonly setId: string;
      readonly source?: Point;
    }
  | { readonly kind: "deleteSnapshot"; readonly lun: string; readonly name: string }
  /** The point's LUN takes the point's content and size. A deleted LUN comes back. */
  | { readonly kind: "revert"; readonly source: Point }
  | {
      readonly kind: "bookmark";
      readonly lun: string;
      readonly attributes: Attributes;
      readonly pinned: boolean;
    }
  | { readonly kind: "deleteBookmark"; readonly lun: string; readonly seq: number }
  /** A JSON value that the store keeps for its owner; `null` removes it. */
  | { readonly kind: "document"; readonly table: string; readonly key: string; readonly value: unknown };

/** A place in the journal. Times are milliseconds since 1970, and never decrease along the journal. */
export interface Moment {
  readonly seq: number;
  readonly time: number;
}

export interface DiffExtent {
  readonly offset: number;
  readonly length: number;
  /** The range reads as zeroes at the later point. */
  readonly zero: boolean;
}

export interface DiffPage {
  readonly extents: DiffExtent[];
  /** The offset to go on from, if the limit cut the list short. */
  readonly next?: number;
}

/** What holds the store's blocks. Each counts once: as live if it is, else as a snapshot's, else as history. */
export interface SpaceReport extends Moment {
  readonly liveBytes: number;
  /** Snapshots, pinned bookmarks and open points. */
  readonly snapshotBytes: number;
  readonly historyBytes: number;
  /** Needed by nothing, and not yet collected. */
  readonly garbageBytes: number;
  /** By `lun@name`. */
  readonly snapshots: ReadonlyMap<string, SnapshotSpace>;
}

export interface SnapshotSpace {
  /** Shared with no LUN and no other snapshot. */
  readonly uniqueBytes: number;
  /** The part of that which history does not hold either: what a delete would free now. */
  readonly freeableBytes: number;
}

export interface StoreStatus {
  readonly seq: number;
  readonly durableSeq: number;
  readonly usedBytes: number;
  /** What the store may grow to: its cap, or what the filesystem has left less a reserve. */
  readonly limitBytes: number;
  /** "full" refuses writes until space is freed; "failed" refuses them until a restart. */
  readonly state: "ok" | "full" | "failed";
  readonly failure?: string;
  readonly collecting: boolean;
  readonly remote?: RemoteStatus;
  /** The latest measurement, if there has been one. */
  readonly space?: SpaceReport;
}

export interface RemoteStatus {
  readonly location: string;
  /** "fenced" is a former writer. */
  readonly role: "writer" | "reader" | "fenced";
  /** The bucket has every record up to this one. */
  readonly publishedSeq: number;
  readonly lagBytes: number;
  /** The age of the oldest change that the bucket lacks. */
  readonly lagMs: number;
  readonly localBytes: number;
  readonly localLimitBytes: number;
  /** Why the last request failed, if it did. */
  readonly error?: string;
}

export interface CheckReport extends ScrubReport {
  /** What keeps the store from opening. A salvage gives up what these name, so that the rest opens. */
  readonly faults: string[];
  /** The last record that can be recovered. */
  readonly seq: number;
  /** After a salvage, where the files that it changed are kept as they were. */
  readonly evidencePath?: string;
}

/** A range that cannot be read at some point. */
export interface Damage {
  readonly lun: string;
  /** As the interface spells it: `db`, `db@nightly` or `db@seq:12`. */
  readonly point: string;
  readonly offset: number;
  readonly length: number;
}

export interface ScrubReport {
  readonly checkedBytes: number;
  readonly damage: Damage[];
  /** Damage to files that no one range explains. */
  readonly problems: string[];
  /** There was more than the lists hold. */
  readonly truncated: boolean;
}

export interface StoreEvent {
  readonly level: "info" | "warn" | "error";
  readonly message: string;
}
