import { availableParallelism } from "node:os";

/**
 * Keeps the event loop turning for a moment after a client was served.
 *
 * A client that waits for each reply lets this thread fall asleep between requests, and waking a core costs
 * more than serving one, above all in a virtual machine. Polling spends processor time to save that. It is
 * done only while requests follow each other within the window, so a slow or idle client costs nothing.
 */
export class Poller {
  private readonly windowMs: number;
  private activeAtMs = -Infinity;
  private isPolling = false;
  /** Whether the last wait was one that polling would have bridged. */
  private isWorthwhile = false;

  constructor(windowMs: number) {
    // With one core, the client needs it.
    this.windowMs = availableParallelism() > 1 ? windowMs : 0;
  }

  /** A request has arrived, or the device has completed one. */
  woke(nowMs: number): void {
    this.isWorthwhile = nowMs - this.activeAtMs < this.windowMs;
  }

  /** There is nothing more to do for now. */
  rested(): void {
    this.activeAtMs = performance.now();
    if (this.isPolling || !this.isWorthwhile) return;
    this.isPolling = true;
    setImmediate(this.poll);
  }

  /** While an immediate is pending, the event loop looks at its sockets without blocking. */
  private readonly poll = (): void => {
    this.isPolling = performance.now() - this.activeAtMs < this.windowMs;
    if (this.isPolling) setImmediate(this.poll);
  };
}
