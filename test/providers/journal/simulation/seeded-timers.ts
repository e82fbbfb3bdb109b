import { vi } from "vitest";

// The store times its own I/O, slices its work and rests by the clock, so a seed replays only on a fake one.
const elapsed = vi.hoisted(() => ({ ms: 0 }));

vi.mock("node:timers/promises", async (original) => {
  const timers = await original();
  const setTimeout = (ms: number) => {
    elapsed.ms += ms;
    return timers.setImmediate();
  };
  return { ...timers, setTimeout };
});

/** Time passes only when it is read or waited for, and for a quarter of it the disk seems slow. */
export async function withSeededTime(startMs: number, task: () => Promise<void>): Promise<void> {
  const { now } = performance;
  elapsed.ms = startMs;
  performance.now = () => {
    elapsed.ms += Math.floor(elapsed.ms / 500) % 4 === 3 ? 0.5 : 0.002;
    return elapsed.ms;
  };
  try {
    await task();
  } finally {
    performance.now = now;
  }
}
