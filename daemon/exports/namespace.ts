import type { BlockDevice } from "../../protocol/block-device.js";
import { parseSnapshotName, type Selector } from "../../protocol/control/points.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { MetaContext } from "../../protocol/nbd/index.js";

/** What marks, masks and schedules are attached to: an export, or one of its snapshots. */
export interface Subject {
  /** `db`, or `db@nightly`. */
  readonly name: string;
  /** Never reused, so that what is filed under it cannot pass to a later bearer of the name. */
  readonly id: string;
  /** The export that a snapshot belongs to. */
  readonly parent?: Subject;
}

/** The bytes behind an export name. */
export interface Content {
  readonly device: BlockDevice;
  readonly writable: boolean;
  readonly description?: string;
  /** For a point: its place in the journal. */
  readonly seq?: number;
  /** The ranges that differ from a snapshot of the same export. Lives until `close`. */
  changesSince?(snapshot: string): Promise<MetaContext>;
  close?(): void;
}

/** Whatever a name stands for. It knows nothing of marks and masks. */
export interface Target extends Subject {
  /** For messages: "LUN", "virtual LU". */
  readonly noun: string;
  /** Only its past is left. */
  readonly deleted?: boolean;
  snapshotNames(): string[];
  /** Differs between snapshots that have had one name. `undefined` if there is no such snapshot. */
  snapshotId(name: string): string | undefined;
  open(selector: Selector): Promise<Content>;
  /**
   * For an export whose bytes are on another machine: fails the reads of all that this very object has opened.
   * Cutting a client waits for its requests, and those could wait long for a machine that has gone silent.
   */
  abandon?(): void;
}

/** A kind of export plugs into the namespace with this. */
export interface ExportKind {
  names(): Iterable<string>;
  find(name: string): Target | undefined;
}

/** For a target that has no snapshots of its own. */
export const NO_SNAPSHOTS: Pick<Target, "snapshotNames" | "snapshotId"> = {
  snapshotNames: () => [],
  snapshotId: () => undefined,
};

/** A target that has a present, and nothing else. */
export function withoutPast(
  identity: Pick<Target, "name" | "id" | "noun" | "abandon">,
  open: () => Content | Promise<Content>,
): Target {
  return {
    ...identity,
    ...NO_SNAPSHOTS,
    async open({ kind }): Promise<Content> {
      if (kind === "now") return open();
      const message = `${identity.noun} "${identity.name}" has no snapshots or history; leave out the "@"`;
      throw new RetrolunError("WRONG_KIND", message);
    },
  };
}

export function snapshotOf(target: Target, name: string): Subject | undefined {
  const id = target.snapshotId(name);
  return id === undefined ? undefined : snapshotSubject(target, name, id);
}

/** Also for a snapshot that is yet to be committed, so that it can be born with its marks and masks. */
export function snapshotSubject(target: Subject, name: string, id: string): Subject {
  return { name: `${target.name}@${name}`, id: `${target.id}@${name}/${id}`, parent: target };
}

export function snapshotsOf(target: Target): Subject[] {
  return target.snapshotNames().flatMap((name) => snapshotOf(target, name) ?? []);
}

/** The one namespace of export names. */
export class Namespace {
  private readonly kinds: ExportKind[] = [];

  add(kind: ExportKind): void {
    this.kinds.push(kind);
  }

  targets(): Target[] {
    return this.kinds.flatMap((kind) => [...kind.names()].sort().flatMap((name) => kind.find(name) ?? []));
  }

  find(name: string): Target | undefined {
    for (const kind of this.kinds) {
      const target = kind.find(name);
      if (target) return target;
    }
    return undefined;
  }

  get(name: string): Target {
    const target = this.find(name);
    if (target) return target;
    throw new RetrolunError(
      "LUN_NOT_FOUND",
      `there is no LUN or other export "${name}"; see "retrolun lun list"`,
    );
  }

  /** For `db` or `db@nightly`. */
  findSubject(text: string): Subject | undefined {
    const [name, snapshot] = text.split("@");
    const target = this.find(name!);
    return target && snapshot !== undefined ? snapshotOf(target, snapshot) : target;
  }

  subject(text: string): Subject {
    if (!text.includes("@")) return this.get(text);
    const { target, name } = parseSnapshotName(text);
    const snapshot = snapshotOf(this.get(target), name);
    if (snapshot) return snapshot;
    throw new RetrolunError(
      "SNAPSHOT_NOT_FOUND",
      `there is no snapshot "${text}"; see "retrolun snapshot list"`,
    );
  }

  /** Call it in the same turn as the commit that takes the name. */
  requireFree(name: string): void {
    const target = this.find(name);
    if (!target) return;
    throw new RetrolunError(
      "LUN_EXISTS",
      target.deleted
        ? `the deleted ${target.noun} "${name}" is kept by snapshots or pinned bookmarks; delete those, or choose another name`
        : `${target.noun} "${name}" already exists; choose another name`,
    );
  }
}
