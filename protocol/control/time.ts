import { invalid, quote } from "./text.js";
import { parseDuration } from "./values.js";

const DATE = /^(\d{4})-(\d\d)-(\d\d)(?:(?:[T_]| +)(?=\d)|$)/i;
const CLOCK = /^(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)? ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?$/i;
const MINUTE_MS = 60_000;
const DAY_MS = 86_400_000;

export function isoTime(time: number): string {
  return new Date(time).toISOString();
}

/** Whether the time is counted from now, and so means the same in every time zone. */
export function isRelativeTime(text: string): boolean {
  return /^(-|now$)/i.test(text.trim());
}

/**
 * Milliseconds since 1970. Without an offset the time is local; without a date it is the latest such time
 * up to `now`. A local time that a clock change skips or repeats is refused, never guessed.
 */
export function parseTime(text: string, now: number): number {
  const trimmed = text.trim();
  if (isRelativeTime(trimmed)) return trimmed.startsWith("-") ? now - parseDuration(trimmed.slice(1)) : now;
  const date = DATE.exec(trimmed);
  const clock = CLOCK.exec(date ? trimmed.slice(date[0].length) || "00:00" : trimmed);
  if (!clock) {
    throw invalid(`${quote(text)} is not a time; write it like 2026-12-20T10:15:00Z, 10:15:00 or -5m`);
  }
  const [, hours, minutes, seconds = "0", fraction = "", zone] = clock;
  const offsetMs = zone === undefined ? undefined : zoneOffsetMs(zone);
  const dayStart = date ? startOfDay(date) : undefined;
  if (+hours! > 23 || +minutes! > 59 || +seconds > 59 || [offsetMs, dayStart].some(Number.isNaN)) {
    throw invalid(`there is no such time as ${quote(text)}; check each of its numbers`);
  }
  const clockMs = ((+hours! * 60 + +minutes!) * 60 + +seconds) * 1000 + +fraction.padEnd(3, "0").slice(0, 3);
  const wallNow = now + (offsetMs ?? localOffsetMs(now));
  const wall = (dayStart ?? Math.floor((wallNow - clockMs) / DAY_MS) * DAY_MS) + clockMs;
  return offsetMs === undefined ? fromLocal(wall, text) : wall - offsetMs;
}

function startOfDay([, year, month, day]: RegExpExecArray): number {
  const spelled = `${year}-${month}-${day}`;
  const time = Date.parse(spelled);
  // Date takes 30 February for a day in March.
  return !Number.isNaN(time) && isoTime(time).startsWith(spelled) ? time : Number.NaN;
}

function zoneOffsetMs(zone: string): number {
  const [, sign, hours = "0", minutes = "0"] = /^([+-])(\d\d):?(\d\d)?$/.exec(zone) ?? [];
  if (+hours > 23 || +minutes > 59) return Number.NaN;
  return (sign === "-" ? -1 : 1) * (+hours * 60 + +minutes) * MINUTE_MS;
}

export function localOffsetMs(time: number): number {
  return -new Date(time).getTimezoneOffset() * MINUTE_MS;
}

/** Like `2026-12-20 10:00:00.000`, in the local zone. */
export function wallClock(time: number): string {
  return isoTime(time + localOffsetMs(time))
    .replace("T", " ")
    .replace("Z", "");
}

/** `wall` is what the local clock shows, counted as if it were UTC. */
function fromLocal(wall: number, text: string): number {
  const offsets = new Set([localOffsetMs(wall - DAY_MS), localOffsetMs(wall + DAY_MS)]);
  const times = [...offsets].map((offset) => wall - offset).filter((at) => at + localOffsetMs(at) === wall);
  if (times.length === 1) return times[0]!;
  const problem = times.length === 0 ? "was skipped" : "came twice";
  throw invalid(`local time ${quote(text)} ${problem} when the clocks changed; add an offset, like +01:00`);
}

/** Which of `count` equal slices of a range of time holds a time within it. */
export function sliceOf(time: number, from: number, to: number, count: number): number {
  return Math.min(count - 1, Math.floor(((time - from) / Math.max(1, to - from)) * count));
}
