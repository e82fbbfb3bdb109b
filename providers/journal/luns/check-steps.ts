import { RetrolunError } from "../../../protocol/errors.js";
import type { LunSettings, NewLun } from "../types.js";
import { lunDeleted, lunNotFound, type State, snapshotNotFound } from "./state.js";
import type { Source, Step } from "./steps.js";

const MAX_LUN_BYTES = 2 ** 50;
const MAX_LUNS = 20_000;
/** Snapshots and pinned bookmarks together. They are kept in memory. */
const MAX_HELD_POINTS = 250_000;

function limitExceeded(message: string): RetrolunError {
  return new RetrolunError("LIMIT_EXCEEDED", message);
}

export function checkSize(sizeBytes: number): void {
  if (Number.isInteger(sizeBytes) && sizeBytes >= 0 && sizeBytes <= MAX_LUN_BYTES) return;
  throw limitExceeded(`a LUN's size must be a whole number of bytes up to 1 PiB, not ${sizeBytes}`);
}

function checkSettings({ keepMs = 0 }: Partial<LunSettings>): void {
  if (!Number.isSafeInteger(keepMs) || keepMs < 0)
    throw limitExceeded(`${keepMs} ms is no valid history window`);
}

/** Throws unless every step can be applied after those before it. Changes nothing. */
export function checkSteps(state: State, steps: readonly Step[]): void {
  const draft = new Draft(state);
  for (const step of steps) draft.take(step);
}

/** The state as the steps so far would leave it, as far as the checks need it. */
class Draft {
  private readonly isLive = new Map<string, boolean>();
  private readonly hasSnapshot = new Map<string, boolean>();
  private readonly done = new Set<string>();
  private lunCount: number;
  private heldCount: number;
  private nextLunId: number;

  constructor(private readonly state: State) {
    this.lunCount = state.byId.size;
    this.heldCount = state.heldCount;
    this.nextLunId = state.nextLunId;
  }

  take(step: Step): void {
    switch (step.kind) {
      case "createLun":
        checkSize(step.sizeBytes);
        this.create(step);
        break;
      case "clone":
        this.create(step);
        if (step.withSnapshots) this.inheritSnapshots(step.name, step.source!);
        break;
      case "configure":
        checkSettings(step);
        this.needLive(step.name);
        break;
      case "deleteLun":
        this.needLive(step.name);
        this.isLive.set(step.name, false);
        break;
      case "snapshot":
        if (step.source) this.needOwner(step.lun, step.source);
        else this.needLive(step.lun);
        this.addSnapshot(step.lun, step.name);
        break;
      case "deleteSnapshot":
        if (!this.snapshotExists(step.lun, step.name)) throw snapshotNotFound(step.lun, step.name);
        this.hasSnapshot.set(JSON.stringify([step.lun, step.name]), false);
        break;
      case "revert":
        this.needOwner(step.source!.lun, step.source!);
        this.once("reverted", step.source!.lun);
        this.isLive.set(step.source!.lun, true);
        break;
      case "bookmark":
        this.needLive(step.lun);
        this.once("bookmarked", step.lun);
        if (step.pinned) this.hold();
        break;
      case "deleteBookmark":
        this.state.named(step.lun);
        break;
      case "document":
        break;
    }
  }

  /** `undefined` if there is no such LUN, false if it is deleted but kept. */
  private liveness(name: string): boolean | undefined {
    const known = this.state.byName.get(name);
    return this.isLive.get(name) ?? (known && !known.info.deleted);
  }

  private create({ name, expectedId, ...settings }: NewLun): void {
    checkSettings(settings);
    const liveness = this.liveness(name);
    if (liveness) throw new RetrolunError("LUN_EXISTS", `LUN "${name}" already exists; choose another name`);
    if (liveness === false) {
      const message = `the name "${name}" belongs to a deleted LUN that its snapshots or pinned bookmarks keep; delete those, or choose another name`;
      throw new RetrolunError("LUN_EXISTS", message);
    }
    if (++this.lunCount > MAX_LUNS)
      throw limitExceeded(`a store holds at most ${MAX_LUNS} LUNs; delete some`);
    const id = this.nextLunId++;
    if (expectedId !== undefined && expectedId !== id)
      throw new RetrolunError("CONFLICT", `another LUN was made at the same time as "${name}"; try again`);
    this.isLive.set(name, true);
  }

  private needLive(name: string): void {
    const liveness = this.liveness(name);
    if (!liveness) throw liveness === undefined ? lunNotFound(name) : lunDeleted(name);
  }

  /** A new LUN may have taken the name of the one that the point was opened on. */
  private needOwner(name: string, source: Source): void {
    if (this.state.byName.get(name)?.info.id !== source.lunId) throw lunNotFound(name);
  }

  private snapshotExists(lun: string, name: string): boolean {
    return (
      this.hasSnapshot.get(JSON.stringify([lun, name])) ??
      this.state.byName.get(lun)?.snapshots.has(name) ??
      false
    );
  }

  private addSnapshot(lun: string, name: string): void {
    if (this.snapshotExists(lun, name)) {
      throw new RetrolunError(
        "SNAPSHOT_EXISTS",
        `snapshot "${lun}@${name}" already exists; delete it or choose another name`,
      );
    }
    this.hold();
    this.hasSnapshot.set(JSON.stringify([lun, name]), true);
  }

  private inheritSnapshots(clone: string, source: Source): void {
    for (const { name, seq } of this.state.byId.get(source.lunId)?.snapshots.values() ?? []) {
      if (seq <= source.seq && this.snapshotExists(source.lun, name)) this.addSnapshot(clone, name);
    }
  }

  private hold(): void {
    if (++this.heldCount <= MAX_HELD_POINTS) return;
    throw limitExceeded(
      `a store holds at most ${MAX_HELD_POINTS} snapshots and pinned bookmarks; delete some`,
    );
  }

  /** The steps share one sequence number, which can name only one such thing on a LUN. */
  private once(what: string, lun: string): void {
    const key = `${what}/${lun}`;
    if (this.done.has(key)) throw limitExceeded(`LUN "${lun}" can be ${what} only once at a time`);
    this.done.add(key);
  }
}
