import { setTimeout as sleep } from "node:timers/promises";
import type { Command } from "commander";
import type { Result } from "../../protocol/control/index.js";
import { counted, invalid } from "../../protocol/control/text.js";
import { formatSize, parseDuration } from "../../protocol/control/values.js";
import { checked, define, globalOptions, show, stopSignal, wholeNumber, withClient } from "./command.js";
import { localTime, table } from "./output.js";
import { onQuitKey } from "./quit-key.js";

const INTERVAL_MS = { min: 100, max: 3_600_000 };
const CLEAR_SCREEN = "\x1b[H\x1b[J";

type Totals = Result<"traffic.list">;
type Row = Totals["exports"][number];

interface Rates {
  readonly name: string;
  readonly connections: number;
  readonly perSecond: Record<
    "reads" | "writes" | "flushes" | "bytesRead" | "bytesWritten" | "errors",
    number
  >;
  /** Means. One is missing if no such request was timed. */
  readonly latencyMs: Partial<Record<keyof Row["latency"], number>>;
}

/** The busiest export first. */
export function ratesBetween(earlier: Totals, later: Totals): Rates[] {
  const seconds = (later.uptimeMs - earlier.uptimeMs) / 1000;
  const before = new Map(earlier.exports.map((row) => [row.name, row]));
  const rates = later.exports.map((row): Rates => {
    const old = before.get(row.name);
    const growth = (value: (row: Row) => number): number => Math.max(0, value(row) - (old ? value(old) : 0));
    const rate = (key: keyof Rates["perSecond"]): number => growth((each) => each[key]) / seconds;
    const mean = (key: keyof Row["latency"]): number | undefined => {
      const samples = growth((each) => each.latency[key].samples);
      return samples > 0 ? growth((each) => each.latency[key].totalMs) / samples : undefined;
    };
    return {
      name: row.name,
      connections: row.connections,
      perSecond: {
        reads: rate("reads"),
        writes: rate("writes"),
        flushes: rate("flushes"),
        bytesRead: rate("bytesRead"),
        bytesWritten: rate("bytesWritten"),
        errors: rate("errors"),
      },
      latencyMs: { read: mean("read"), write: mean("write"), flush: mean("flush") },
    };
  });
  const load = ({ perSecond }: Rates): number => perSecond.reads + perSecond.writes + perSecond.flushes;
  return rates
    .filter((each) => each.connections > 0 || load(each) > 0)
    .sort((a, b) => load(b) - load(a) || a.name.localeCompare(b.name));
}

function render({ status, exports }: { status: Result<"status">; exports: Rates[] }): string[] {
  const summary = [
    localTime(status.time),
    status.state,
    counted(status.connections, "connection"),
    `${formatSize(status.usedBytes)} used`,
    ...(status.collecting ? ["collecting"] : []),
    ...(status.remote ? [`upload lag ${status.remote.lagSeconds.toFixed(1)} s`] : []),
  ];
  const rows = table(
    exports,
    {
      EXPORT: (each) => each.name,
      CONN: (each) => each.connections,
      "R/s": (each) => Math.ceil(each.perSecond.reads),
      "W/s": (each) => Math.ceil(each.perSecond.writes),
      "F/s": (each) => Math.ceil(each.perSecond.flushes),
      "READ/s": (each) => formatSize(each.perSecond.bytesRead),
      "WRITE/s": (each) => formatSize(each.perSecond.bytesWritten),
      "R ms": (each) => each.latencyMs.read?.toFixed(2),
      "W ms": (each) => each.latencyMs.write?.toFixed(2),
      "F ms": (each) => each.latencyMs.flush?.toFixed(2),
      "ERR/s": (each) => Math.ceil(each.perSecond.errors),
    },
    "No client is connected.",
  );
  return [summary.join("   "), "", ...rows];
}

function parseInterval(text: string): number {
  const intervalMs = parseDuration(text);
  if (intervalMs >= INTERVAL_MS.min && intervalMs <= INTERVAL_MS.max) return intervalMs;
  throw invalid("it must be between 100ms and 1h");
}

export function addTopCommand(program: Command): void {
  define(
    program,
    "top",
    "Watch each export's requests, throughput and latency",
    "top",
    "top --interval 10s --count 1 --json",
  )
    .option("--interval <duration>", "between reports (default: 1s)", checked(parseInterval))
    .option(
      "--count <number>",
      "how many reports (default: one, but on a terminal until you press q)",
      wholeNumber,
    )
    .action((options, command) =>
      withClient(command, async (client) => {
        const { stdout } = process;
        const isScreen = stdout.isTTY && !globalOptions(command).json;
        const { interval = 1000, count = isScreen ? Infinity : 1 } = options;
        const stopped = Promise.race([stopSignal(), new Promise((resolve) => stdout.once("error", resolve))]);
        const stopping = new AbortController();
        stopped.then(() => stopping.abort());
        const release = isScreen && process.stdin.isTTY ? onQuitKey(() => stopping.abort()) : undefined;
        try {
          let earlier = await client.call("traffic.list");
          for (let shown = 0; shown < count; shown++) {
            if (await sleep(interval, false, { signal: stopping.signal }).catch(() => true)) return;
            const [later, status] = await Promise.all([client.call("traffic.list"), client.call("status")]);
            if (isScreen) stdout.write(CLEAR_SCREEN);
            const height = isScreen && stdout.rows > 4 ? stdout.rows - 1 : Infinity;
            show(command, { status, exports: ratesBetween(earlier, later) }, (report) =>
              render(report).slice(0, height),
            );
            earlier = later;
          }
        } finally {
          release?.();
        }
      }),
    );
}
