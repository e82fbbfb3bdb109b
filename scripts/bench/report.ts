import type { Measurement } from "./row.js";
import { judge, median, spread } from "./statistics.js";

const NUMBER = new Intl.NumberFormat("en-US", { maximumSignificantDigits: 3 });

export function formatRatio(ratio: number | undefined): string {
  return ratio !== undefined && Number.isFinite(ratio) ? `${ratio.toFixed(2)}×` : "";
}

function formatSamples(samples: readonly number[] | undefined): string {
  if (!samples) return "";
  return (
    NUMBER.format(median(samples)) + (samples.length > 1 ? ` ±${Math.round(spread(samples) * 100)}%` : "")
  );
}

function formatTarget(measurement: Measurement): string {
  const { target } = measurement;
  if (!target) return "";
  const { met, toBetter } = judge(measurement);
  const bound = `${target.atLeast === undefined ? "≤" : "≥"} ${NUMBER.format(target.atLeast ?? target.atMost!)}`;
  return `${bound}${toBetter === undefined ? "" : "×"} ${met ? "met" : "MISSED"}`;
}

/** A Markdown table, aligned for the terminal, without its empty columns. */
export function formatTable(measurements: readonly Measurement[]): string {
  const servers = [...new Set(measurements.flatMap(({ samples }) => Object.keys(samples)))];
  const column = (heading: string, cell: (measurement: Measurement) => string): string[] => [
    heading,
    ...measurements.map(cell),
  ];
  const columns = [
    column("", ({ title }) => title),
    column("unit", ({ unit }) => unit),
    ...servers.map((server) => column(server, ({ samples }) => formatSamples(samples[server]))),
    column("to nbdkit", (measurement) => formatRatio(judge(measurement).toNbdkit)),
    column("to better", (measurement) => formatRatio(judge(measurement).toBetter)),
    column("target", formatTarget),
  ]
    .filter((cells) => cells.slice(1).some(Boolean))
    .map((cells, index) => {
      const width = Math.max(...cells.map((cell) => cell.length));
      const padded = cells.map((cell) => (index < 2 ? cell.padEnd(width) : cell.padStart(width)));
      return padded.toSpliced(1, 0, "-".repeat(width));
    });
  return columns[0]!.map((_, line) => `| ${columns.map((cells) => cells[line]).join(" | ")} |`).join("\n");
}
