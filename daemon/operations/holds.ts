import type { Services } from "../services.js";
import type { SetRun } from "../sets/set-run.js";

/** How often, and for how long, snapshot sets have kept writes waiting. */
export class WriteHolds {
  readonly counts = { committed: 0, failed: 0 };
  totalMs = 0;
  latestMs: number | undefined;
  private readonly counted = new WeakSet<SetRun>();

  constructor(private readonly services: Services) {}

  /** Call it after each change, with the `holdMs` of its result. A failed set has none, but is remembered. */
  update(holdMs: unknown): void {
    for (const run of this.services.coordinator.runs()) {
      if (!run.failure || run.holdMs === undefined || this.counted.has(run)) continue;
      this.counted.add(run);
      this.add("failed", run.holdMs);
    }
    if (typeof holdMs === "number") this.add("committed", holdMs);
  }

  private add(outcome: keyof WriteHolds["counts"], holdMs: number): void {
    this.counts[outcome]++;
    this.totalMs += holdMs;
    this.latestMs = holdMs;
  }
}
