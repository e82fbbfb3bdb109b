/** What a read served from the page cache may take. */
const READ_ALLOWANCE_MS = 0.03;
/** A write may have to find fresh memory first. That is no quicker in the thread pool. */
export const WRITE_ALLOWANCE_MS = 0.75;
const ALLOWANCE_MS_PER_BYTE = 1 / 1_000_000;
/** One long call may only mean that the scheduler ran another process, so it counts for no more than this. */
const LARGEST_CHARGE_MS = 1.5;
const DEBT_LIMIT_MS = 4;
const SHORTEST_REST_MS = 50;
const LONGEST_REST_MS = 2000;

/**
 * Chooses between the event loop and the thread pool for file I/O.
 *
 * A call that the page cache serves is several times cheaper inline, but one that reaches the disk stalls
 * every client, and Node cannot ask which it will be. So inline calls are timed. When they run late, I/O
 * moves to the thread pool for a while, and for longer each time that inline turns out slow again.
 */
export class Pacer {
  private debtMs = 0;
  private restMs = SHORTEST_REST_MS;
  private restUntil = 0;

  constructor(private readonly allowanceMs: number = READ_ALLOWANCE_MS) {}

  /** The time to pass to `finished`, or `undefined` if this call belongs in the thread pool. */
  startInline(): number | undefined {
    const now = performance.now();
    return now >= this.restUntil ? now : undefined;
  }

  finished(startedAt: number, byteCount: number): void {
    const now = performance.now();
    const lateMs = now - startedAt - this.allowanceMs - byteCount * ALLOWANCE_MS_PER_BYTE;
    this.debtMs += Math.min(lateMs, LARGEST_CHARGE_MS);
    if (this.debtMs <= 0) {
      this.debtMs = 0;
      this.restMs = SHORTEST_REST_MS;
    } else if (this.debtMs > DEBT_LIMIT_MS) {
      // Stay near the limit, so that one more slow call is enough to end the next try.
      this.debtMs = DEBT_LIMIT_MS - LARGEST_CHARGE_MS / 2;
      this.restUntil = now + this.restMs;
      this.restMs = Math.min(this.restMs * 2, LONGEST_REST_MS);
    }
  }
}
