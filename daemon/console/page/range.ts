import { localOffsetMs, wallClock } from "../../../protocol/control/time.js";

const MIN_SPAN_MS = 1000;
const MINUTE_MS = 60_000;
const DAY_MS = 86_400_000;
const TICK_STEPS_MS = [
  ...[100, 200, 500],
  ...[1, 2, 5, 15, 30].map((seconds) => seconds * 1000),
  ...[1, 2, 5, 15, 30, 60, 180, 360, 720].map((minutes) => minutes * MINUTE_MS),
];

/** In milliseconds since 1970. */
export interface Range {
  readonly from: number;
  readonly to: number;
}

export function timeAt({ from, to }: Range, fraction: number): number {
  return Math.round(from + (to - from) * Math.min(1, Math.max(0, fraction)));
}

export function fractionOf({ from, to }: Range, time: number): number {
  return (time - from) / Math.max(1, to - from);
}

/** Stretches a range about a time that stays in its place. */
export function scaled({ from, to }: Range, factor: number, anchor: number): Range {
  const allowed = Math.max(factor, MIN_SPAN_MS / Math.max(1, to - from));
  return { from: anchor - (anchor - from) * allowed, to: anchor + (to - anchor) * allowed };
}

/** Slides a range into the whole. Undefined if it covers the whole. */
export function within(range: Range, whole: Range): Range | undefined {
  const spanMs = Math.max(MIN_SPAN_MS, Math.round(range.to - range.from));
  if (spanMs >= whole.to - whole.from) return undefined;
  const from = Math.min(whole.to - spanMs, Math.max(whole.from, Math.round(range.from)));
  return { from, to: from + spanMs };
}

/** Round local times for an axis. */
export function ticks({ from, to }: Range, maxCount: number): { time: number; label: string }[] {
  const leastMs = (to - from) / maxCount;
  const stepMs = TICK_STEPS_MS.find((step) => step >= leastMs) ?? Math.ceil(leastMs / DAY_MS) * DAY_MS;
  const offsetMs = localOffsetMs(from);
  const labelEnd = stepMs < 1000 ? 21 : stepMs < MINUTE_MS ? 19 : 16;
  const found = [];
  for (let time = Math.ceil((from + offsetMs) / stepMs) * stepMs - offsetMs; time <= to; time += stepMs) {
    const text = wallClock(time);
    const isDate = stepMs >= DAY_MS || text.endsWith("00:00:00.000");
    found.push({ time, label: isDate ? text.slice(0, 10) : text.slice(11, labelEnd) });
  }
  return found;
}
