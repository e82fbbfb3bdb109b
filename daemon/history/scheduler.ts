import { randomUUID } from "node:crypto";
import { isoTime } from "../../protocol/control/time.js";
import { errorMessage } from "../../protocol/errors.js";
import type { Change } from "../../providers/journal/index.js";
import { commitInParts } from "../../providers/table.js";
import type { Annotation } from "../exports/annotations.js";
import { type Subject, snapshotOf, snapshotSubject, type Target } from "../exports/namespace.js";
import type { Services } from "../services.js";

const TICK_MS = 15_000;
const HOUR_MS = 3_600_000;
const DAY_MS = 24 * HOUR_MS;
const FIRST_MONDAY = 4 * DAY_MS;
/** At most nine changes each, which fit one record whatever the names. */
const LUNS_PER_COMMIT = 64;

/** Periods are counted in UTC, which has no clock changes. `stampLength` is how much of the time names one. */
const TIERS = {
  hourly: { periodMs: HOUR_MS, stampLength: 13 },
  daily: { periodMs: DAY_MS, stampLength: 10 },
  weekly: { periodMs: 7 * DAY_MS, stampLength: 10 },
};

type Tier = keyof typeof TIERS;
export type KeepCounts = Record<Tier, number>;

const TIER_NAMES = Object.keys(TIERS) as Tier[];

/** Takes one snapshot in each period, and deletes the oldest of those that it took itself. */
export class Scheduler {
  readonly counts: Annotation<KeepCounts>;
  /** For a LUN and tier, the start of the latest period that got its snapshot. */
  private readonly served: Annotation<number>;
  /** For a snapshot, the tier that took it. */
  private readonly tiers: Annotation<Tier>;
  private lastFailure: string | undefined;

  constructor(private readonly services: Services) {
    this.counts = services.annotations.table("schedules");
    this.served = services.annotations.table("schedules.served");
    this.tiers = services.annotations.table("schedules.snapshots");
  }

  start(stopping: AbortSignal): void {
    const tick = (): void => void this.services.turns.run(() => this.run());
    const timer = setInterval(tick, TICK_MS).unref();
    stopping.addEventListener("abort", () => clearInterval(timer));
    tick();
  }

  /** The LUNs that have a schedule, by name. */
  scheduled(): Target[] {
    return this.services.namespace.targets().filter((target) => this.counts.get(target));
  }

  /** Does what is due. Call it within a turn. A failure is logged, and the next run tries again. */
  async run(): Promise<void> {
    if (this.counts.size === 0) return;
    const luns = this.scheduled().filter(({ deleted }) => !deleted);
    try {
      for (let start = 0; start < luns.length; start += LUNS_PER_COMMIT) {
        const group = luns.slice(start, start + LUNS_PER_COMMIT);
        const setId = randomUUID();
        const now = this.services.store.now();
        const due = group.flatMap((lun) => TIER_NAMES.flatMap((tier) => this.due(lun, tier, now, setId)));
        if (due.length > 0) await this.services.store.commit(due);
        // Only after the new ones exist, so that a failure never leaves fewer than the count.
        const surplus = group.flatMap((lun) => this.surplus(lun));
        const deletions = surplus.map(({ deletion }) => deletion);
        await commitInParts(this.services.store, deletions);
        this.report([...due, ...deletions]);
        await this.services.annotations.tidy(surplus.map(({ snapshot }) => snapshot));
      }
      this.lastFailure = undefined;
    } catch (error) {
      const failure = errorMessage(error);
      if (failure !== this.lastFailure) this.services.log.error(`scheduled snapshots failed: ${failure}`);
      this.lastFailure = failure;
    }
  }

  private due(lun: Target, tier: Tier, now: number, setId: string): Change[] {
    const { periodMs, stampLength } = TIERS[tier];
    const start = Math.floor((now - FIRST_MONDAY) / periodMs) * periodMs + FIRST_MONDAY;
    if (!this.counts.get(lun)?.[tier] || (this.served.get(lun, tier) ?? -Infinity) >= start) return [];
    const name = `${tier}-${isoTime(start).slice(0, stampLength)}`;
    const served = this.served.put(lun, start, tier);
    if (snapshotOf(lun, name)) return [served];
    const taken = this.tiers.put(snapshotSubject(lun, name, setId), tier);
    return [{ kind: "snapshot", lun: lun.name, name, setId }, taken, served];
  }

  private surplus(lun: Target): { snapshot: Subject; deletion: Change }[] {
    const names = lun.snapshotNames();
    return TIER_NAMES.flatMap((tier) => {
      const count = this.counts.get(lun)?.[tier];
      if (!count) return [];
      const taken = names.filter(
        (name) => name.startsWith(tier) && this.tiers.get(snapshotOf(lun, name)!) === tier,
      );
      return taken.slice(0, -count).map((name) => ({
        snapshot: snapshotOf(lun, name)!,
        deletion: { kind: "deleteSnapshot" as const, lun: lun.name, name },
      }));
    });
  }

  private report(changes: readonly Change[]): void {
    for (const change of changes) {
      if (change.kind !== "snapshot" && change.kind !== "deleteSnapshot") continue;
      const verb = change.kind === "snapshot" ? "took" : "deleted";
      this.services.log.info(`the schedule ${verb} ${change.lun}@${change.name}`);
    }
  }
}
