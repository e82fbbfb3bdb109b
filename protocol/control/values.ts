import { invalid, quote } from "./text.js";

const NAME = /^[A-Za-z0-9_][A-Za-z0-9._-]{0,127}$/;
const SIZE = /^(\d{1,20})(?:\.(\d{1,20}))? ?(?:([kmgtp])(ib?|b)?|b)?$/i;
const SIZE_PREFIXES = "kmgtp";
const DURATION_PART = /(\d+(?:\.\d+)?) ?(ms|min|[smhdw]) ?/giy;
const UNIT_MS = { w: 604_800_000, d: 86_400_000, h: 3_600_000, m: 60_000, min: 60_000, s: 1000, ms: 1 };

/** A hundred years. */
export const MAX_DURATION_MS = 36_500 * UNIT_MS.d;

export function isName(text: string): boolean {
  return NAME.test(text);
}

export function parseName(text: string): string {
  if (isName(text)) return text;
  throw invalid(
    `${quote(text)} is not a valid name; use up to 128 letters, digits, ".", "_" and "-", not starting with "." or "-"`,
  );
}

/** `k` and `KiB` are 1024, `kB` is 1000. A fraction is rounded up to a whole byte. */
export function parseSize(text: string): number {
  const [, whole, fraction = "", prefix, suffix] = SIZE.exec(text.trim()) ?? [];
  if (whole === undefined || (!prefix && /[1-9]/.test(fraction))) {
    throw invalid(`${quote(text)} is not a size; write it like 512, 64k, 10G or 1.5TiB`);
  }
  const base = suffix?.toLowerCase() === "b" ? 1000n : 1024n;
  const unit = base ** BigInt(prefix ? SIZE_PREFIXES.indexOf(prefix.toLowerCase()) + 1 : 0);
  const scale = 10n ** BigInt(fraction.length);
  const bytes = Number((BigInt(whole + fraction) * unit + scale - 1n) / scale);
  if (!Number.isSafeInteger(bytes)) throw invalid(`${quote(text)} is too large; sizes stay below 8 PiB`);
  return bytes;
}

/** For people: at most one decimal. */
export function formatSize(bytes: number): string {
  let power = 0;
  while (power < SIZE_PREFIXES.length && bytes / 1024 ** power >= 1023.95) power++;
  const unit = power === 0 ? "B" : `${SIZE_PREFIXES[power - 1]!.toUpperCase()}iB`;
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${unit}`;
}

/** In milliseconds. Parts add up, as in `1h30m`. */
export function parseDuration(text: string): number {
  const trimmed = text.trim();
  if (trimmed === "0") return 0;
  let totalMs = 0;
  let readLength = 0;
  for (const [part, amount, unit] of trimmed.matchAll(DURATION_PART)) {
    totalMs += Number(amount) * UNIT_MS[unit!.toLowerCase() as keyof typeof UNIT_MS];
    readLength += part.length;
  }
  if (readLength === 0 || readLength < trimmed.length) {
    throw invalid(`${quote(text)} is not a duration; write it like 0, 30s, 5m, 24h or 7d`);
  }
  if (totalMs > MAX_DURATION_MS) throw invalid(`${quote(text)} is too long; the limit is 36500d`);
  return Math.round(totalMs);
}

/** Exact, unless `maxParts` cuts off the smaller units. Days are used from two on. */
export function formatDuration(durationMs: number, maxParts = Infinity): string {
  const parts: string[] = [];
  let restMs = Math.round(durationMs);
  for (const unit of ["d", "h", "m", "s", "ms"] as const) {
    const count = Math.floor(restMs / UNIT_MS[unit]);
    if (count < (unit === "d" ? 2 : 1)) continue;
    parts.push(`${count}${unit}`);
    restMs -= count * UNIT_MS[unit];
  }
  return parts.slice(0, maxParts).join("") || "0";
}
