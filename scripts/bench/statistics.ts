import type { Measurement } from "./row.js";

export const PEERS = ["nbdkit", "qemu-nbd"] as const;

export function median(samples: readonly number[]): number {
  const sorted = samples.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)]! + sorted[Math.ceil(middle)]!) / 2;
}

/** Half the range, as a share of the median. */
export function spread(samples: readonly number[]): number {
  return (Math.max(...samples) - Math.min(...samples)) / 2 / median(samples) || 0;
}

export interface Verdict {
  /** Of medians: retrolun's over the peer's. */
  readonly toNbdkit?: number;
  readonly toBetter?: number;
  readonly met?: boolean;
}

export function judge({ samples, target, lowerIsBetter }: Measurement): Verdict {
  const ours = median(samples.retrolun);
  const isPeer = (name: string): boolean => name !== "retrolun" && name !== "nbdkit null";
  const peers = Object.entries(samples).flatMap(([name, each]) => (isPeer(name) ? [median(each)] : []));
  const toBetter = peers.length > 0 ? ours / (lowerIsBetter ? Math.min : Math.max)(...peers) : undefined;
  const judged = toBetter ?? ours;
  return {
    toNbdkit: samples.nbdkit && ours / median(samples.nbdkit),
    toBetter,
    met: target && judged >= (target.atLeast ?? -Infinity) && judged <= (target.atMost ?? Infinity),
  };
}

export async function elapsedMs(work: () => Promise<unknown>): Promise<number> {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

/** The results of `count` runs, one after another. */
export async function repeat<Result>(
  count: number,
  run: (index: number) => Promise<Result>,
): Promise<Result[]> {
  const results: Result[] = [];
  for (let index = 0; index < count; index++) results.push(await run(index));
  return results;
}
