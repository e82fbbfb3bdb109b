import type { Bench } from "./bench.js";

export const MIB = 1024 ** 2;
export const GIB = 1024 ** 3;

export interface Target {
  readonly atLeast?: number;
  readonly atMost?: number;
}

/** One line of the report. Alone, retrolun's median meets the target; with peers, its ratio to the better one. */
export interface Measurement {
  readonly title: string;
  readonly unit: string;
  /** By server, one a round. */
  readonly samples: Readonly<Record<string, readonly number[]>> & { readonly retrolun: readonly number[] };
  readonly target?: Target;
  readonly lowerIsBetter?: boolean;
  /** Printed under the main table, and left out of the chart. */
  readonly detail?: boolean;
}

export interface Row {
  /** For `--only`. */
  readonly name: string;
  run(bench: Bench): Promise<Measurement[]>;
}

export interface Suite {
  readonly name: string;
  readonly rows: readonly Row[];
}

/** A measurement of retrolun alone. */
export function figure(
  title: string,
  unit: string,
  samples: readonly number[],
  target?: Target,
): Measurement {
  return { title, unit, samples: { retrolun: samples }, target };
}
