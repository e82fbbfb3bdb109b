import { MAX_SET_MEMBERS } from "../../protocol/control/methods/schema.js";
import { parseSnapshotName } from "../../protocol/control/points.js";
import { invalid } from "../../protocol/control/text.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { Change } from "../../providers/journal/index.js";
import type { Provider } from "../../providers/provider.js";
import { type Subject, snapshotSubject } from "../exports/namespace.js";
import type { Services } from "../services.js";
import { lunsOf, sizeOf } from "../volumes/layout.js";
import { fullName, type LunCopy, type Member, uses } from "./catalog.js";

const MAX_SET_LUNS = 256;

export type PlannedCopy = Omit<LunCopy, "source" | "information">;

export function subjectOf({ target, targetId, name, setId }: PlannedCopy): Subject {
  return snapshotSubject({ name: target, id: targetId }, name, setId);
}

/** A transportable set's copies are hidden, read-only and masked, until they are shown to one host. */
export function copyAccess(
  { marks, masks }: Services,
  copies: readonly PlannedCopy[],
  host?: string,
): Change[] {
  return copies
    .map(subjectOf)
    .flatMap((copy) => [
      marks.set(copy, { hidden: host === undefined, readOnly: true }),
      masks.maskAll(copy, host),
    ]);
}

/** What a set under way is to hold: its members, each with a provider, and the LUN copies that they need. */
export class SetPlan {
  readonly members: Member[] = [];
  readonly copies: PlannedCopy[] = [];
  readonly providers = new Set<Provider>();

  constructor(
    private readonly services: Services,
    private readonly setId: string,
  ) {}

  get luns(): string[] {
    return [...new Set(this.copies.map(({ target }) => target))];
  }

  /** Checks a snapshot against the set and the daemon as they are, and returns its LUNs. */
  check(snapshot: string): string[] {
    const { volumes, luns, coordinator } = this.services;
    const { target, name } = parseSnapshotName(snapshot);
    const volume = volumes.volume(target);
    if (volume) volumes.requireLuns(target, volume);
    else luns.get(target);
    coordinator.requireFree(target, name);
    if (this.members.some((member) => member.target === target))
      throw invalid(`"${target}" is in the set already; a set holds one snapshot of each volume`);
    const needed = lunsOf(volumes.layoutOf(target));
    if (this.members.length >= MAX_SET_MEMBERS || new Set([...this.luns, ...needed]).size > MAX_SET_LUNS) {
      const message = `a set holds at most ${MAX_SET_MEMBERS} volumes on ${MAX_SET_LUNS} LUNs; make another set`;
      throw new RetrolunError("LIMIT_EXCEEDED", message);
    }
    return needed;
  }

  /** Returns the copies that the set did not need before. */
  add(snapshot: string, provider: Provider): PlannedCopy[] {
    const { namespace, volumes, luns } = this.services;
    const needed = this.check(snapshot);
    const { target, name } = parseSnapshotName(snapshot);
    const volume = volumes.volume(target);
    const shared = { setId: this.setId, providerId: provider.id };
    const sizeBytes = volume ? sizeOf(volume) : luns.valve(target).sizeBytes;
    const member = { ...shared, target, targetId: namespace.get(target).id, name, luns: needed, sizeBytes };
    const had = this.copies.filter((copy) => uses(member, copy));
    if (!volume && had[0])
      throw invalid(`the set has "${fullName(had[0])}" for a volume already; add a LUN before its volumes`);
    const added = needed
      .filter((lun) => !had.some((copy) => copy.target === lun))
      .map((lun) => ({
        ...shared,
        target: lun,
        targetId: namespace.get(lun).id,
        name: volume ? this.copyName(lun, name) : name,
      }));
    this.members.push(member);
    this.copies.push(...added);
    this.providers.add(provider);
    return added;
  }

  /** Volumes on one LUN may have snapshots of one name in different sets. */
  private copyName(lun: string, name: string): string {
    const earlier = this.copies.filter(({ target }) => target === lun).length;
    return `${name.slice(0, 100)}.${this.setId.slice(0, 8)}${earlier > 0 ? `.${earlier}` : ""}`;
  }
}
