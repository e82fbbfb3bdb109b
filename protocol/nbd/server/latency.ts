/** The upper bounds of a histogram's buckets. One more bucket takes the rest. */
export const LATENCY_BOUNDS_MS: readonly number[] = [0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 100, 500, 2500];

/** Reading the clock twice for every request would cost a few per cent of the throughput. */
const SAMPLE_INTERVAL = 16;

/** From a request's arrival at the device until its reply is ready. Only every 16th request is timed. */
export interface Latency {
  count: number;
  totalMs: number;
  /** Not cumulative. */
  readonly buckets: number[];
}

export interface Timing {
  readonly latency: Latency;
  readonly startedMs: number;
}

export function newLatency(): Latency {
  return { count: 0, totalMs: 0, buckets: new Array(LATENCY_BOUNDS_MS.length + 1).fill(0) };
}

/** `ordinal` counts the requests of this kind, from 1. */
export function startTiming(latency: Latency, ordinal: number): Timing | undefined {
  return ordinal % SAMPLE_INTERVAL === 1 ? { latency, startedMs: performance.now() } : undefined;
}

export function endTiming({ latency, startedMs }: Timing): void {
  const elapsedMs = performance.now() - startedMs;
  const bucket = LATENCY_BOUNDS_MS.findIndex((bound) => elapsedMs <= bound);
  latency.count++;
  latency.totalMs += elapsedMs;
  latency.buckets[bucket < 0 ? LATENCY_BOUNDS_MS.length : bucket]!++;
}
