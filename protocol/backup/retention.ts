import { RetrolunError } from "../errors.js";
import { type Catalog, resolveId } from "./catalog.js";
import type { Manifest } from "./manifest.js";

/**
 * Backups with the same member names form a series. With a `keep` rule, a backup stays if any rule keeps
 * it or it is the newest of its series. With none, only those in `remove` go.
 */
export interface Retention {
  /** This many of each series. */
  readonly keepLast?: number;
  /** Those no older than this. */
  readonly keepWithinMs?: number;
  /** Applies the rules only to the series that have this member. */
  readonly member?: string;
  /** Ids that go whatever the rules say. */
  readonly remove?: readonly string[];
}

function checkRules(catalog: Catalog, { keepLast, keepWithinMs, member }: Retention): void {
  if (keepLast !== undefined && !(Number.isSafeInteger(keepLast) && keepLast >= 1)) {
    throw new RetrolunError("INVALID_RETENTION", "keep at least 1 backup; to remove the last, name it by id");
  }
  if (keepWithinMs !== undefined && !(keepWithinMs >= 0)) {
    throw new RetrolunError("INVALID_RETENTION", "the age of the backups to keep must be 0 or more");
  }
  if (member !== undefined && !catalog.manifests.some((manifest) => hasMember(manifest, member))) {
    throw new RetrolunError(
      "MEMBER_NOT_FOUND",
      `no backup holds "${member}"; list the repository to see its names`,
    );
  }
}

function hasMember({ members }: Manifest, member: string): boolean {
  return members.some(({ name }) => name === member);
}

/** The ids to remove. */
export function selectForRemoval(catalog: Catalog, retention: Retention, nowMs: number): Set<string> {
  checkRules(catalog, retention);
  const { keepLast, keepWithinMs, member } = retention;
  const removed = new Set(retention.remove?.map((reference) => resolveId(catalog, reference)));
  if (keepLast === undefined && keepWithinMs === undefined) return removed;
  const newerCounts = new Map<string, number>();
  for (const manifest of catalog.manifests.toReversed()) {
    if (removed.has(manifest.id) || (member !== undefined && !hasMember(manifest, member))) continue;
    const series = JSON.stringify(manifest.members.map(({ name }) => name).sort());
    const newer = newerCounts.get(series) ?? 0;
    newerCounts.set(series, newer + 1);
    const isRecent = keepWithinMs !== undefined && nowMs - Date.parse(manifest.time) <= keepWithinMs;
    if (newer >= (keepLast ?? 1) && !isRecent) removed.add(manifest.id);
  }
  return removed;
}
