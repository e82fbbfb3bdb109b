import type { Command } from "commander";
import type { Result } from "../../protocol/control/index.js";
import { formatAttributes } from "../../protocol/control/points.js";
import { isoTime, isRelativeTime, parseTime, sliceOf } from "../../protocol/control/time.js";
import { formatDuration, formatSize } from "../../protocol/control/values.js";
import { callAndShow, checked, define, wholeNumber } from "./command.js";
import { localTime, table } from "./output.js";

const CHART_ROWS = 6;
const BARS = " ▁▂▃▄▅▆▇█";
const STEPS_PER_ROW = BARS.length - 1;
const MARGIN = 11;
const MAX_LISTED = 10;

type Timeline = Result<"timeline">;

function chart({ writtenBytes, bookmarkCounts, snapshots, ...range }: Timeline): string[] {
  const [from, to] = [Date.parse(range.from), Date.parse(range.to)];
  const width = writtenBytes.length;
  const peak = Math.max(...writtenBytes);
  const line = (label: string, edge: string, body: string): string =>
    `${label.padStart(MARGIN - 1)} ${edge}${body}`.trimEnd();
  // Rounded up, so that the smallest write shows beside the largest.
  const heights = writtenBytes.map((bytes) => Math.ceil((bytes / (peak || 1)) * CHART_ROWS * STEPS_PER_ROW));
  const bars = Array.from({ length: CHART_ROWS }, (_, row) => {
    const below = (CHART_ROWS - 1 - row) * STEPS_PER_ROW;
    const body = heights.map((height) => BARS[Math.max(0, Math.min(STEPS_PER_ROW, height - below))]).join("");
    return row === 0 ? line(formatSize(peak), "┤", body) : line("", "│", body);
  });
  const snapshotColumns = new Set(snapshots.map(({ time }) => sliceOf(Date.parse(time), from, to, width)));
  const total = writtenBytes.reduce((sum, bytes) => sum + bytes, 0);
  return [
    `${formatSize(total)} written; each column is ${formatDuration(Math.max(1, (to - from) / width), 2)}.`,
    ...bars,
    line("0", "└", "─".repeat(width)),
    line("snapshots", " ", heights.map((_, column) => (snapshotColumns.has(column) ? "S" : " ")).join("")),
    line("bookmarks", " ", bookmarkCounts.map((count) => (count > 0 ? "b" : " ")).join("")),
    line("", " ", `${localTime(from)} `.padEnd(width - localTime(to).length) + localTime(to)),
  ];
}

function legend(name: string, { snapshots, bookmarks, bookmarkCounts }: Timeline): string[] {
  const points = [
    ...snapshots.map(({ snapshot, ...moment }) => ({ point: snapshot, ...moment })),
    ...bookmarks.map((each) => ({ point: `${name}@bookmark:${formatAttributes(each.attributes)}`, ...each })),
  ].sort((one, other) => one.seq - other.seq);
  const leftOut = bookmarkCounts.reduce((sum, count) => sum + count, snapshots.length) - MAX_LISTED;
  const listed = table(
    points.slice(-MAX_LISTED),
    { TIME: (each) => localTime(each.time), POINT: (each) => each.point },
    "No snapshots or bookmarks in this time.",
  );
  return leftOut > 0 ? [...listed, `${leftOut} earlier ones are not listed.`] : listed;
}

function timeArgument(text: string): string {
  const time = parseTime(text, Date.now());
  return isRelativeTime(text) ? text : isoTime(time);
}

export function addTimelineCommands(program: Command): void {
  define(
    program,
    "timeline <name>",
    "Chart a LUN's writes, snapshots and bookmarks",
    "timeline db --from=-1h",
  )
    .option("--from <time>", "(default: the start of the window)", checked(timeArgument))
    .option("--to <time>", "(default: now)", checked(timeArgument))
    .option("--buckets <count>", "the number of columns (default: what fits)", wholeNumber)
    .action((name, options, command) => {
      const buckets = Math.max(20, Math.min(240, (process.stdout.columns || 80) - MARGIN - 2));
      return callAndShow(command, "timeline", { name, buckets, ...options }, (timeline) => [
        ...chart(timeline),
        "",
        ...legend(name, timeline),
      ]);
    });
}
