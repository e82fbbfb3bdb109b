import { invalid, quote } from "./text.js";
import { isoTime, parseTime } from "./time.js";
import { parseName } from "./values.js";

export type Attributes = Readonly<Record<string, string>>;

export type Selector =
  | { readonly kind: "now" }
  | { readonly kind: "snapshot"; readonly name: string }
  | { readonly kind: "seq"; readonly seq: number }
  | { readonly kind: "time"; readonly time: number }
  | { readonly kind: "bookmark"; readonly attributes: Attributes };

export interface PointName {
  readonly name: string;
  readonly selector: Selector;
}

/** Reads `db`, `db@nightly`, `db@seq:12`, `db@time:-5m` and `db@bookmark:path=/a`. */
export function parsePoint(text: string, now: number): PointName {
  const at = text.indexOf("@");
  if (at < 0) return { name: parseName(text), selector: { kind: "now" } };
  return { name: parseName(text.slice(0, at)), selector: parseSelector(text.slice(at + 1), now) };
}

/** Reads `db@nightly`, and no other kind of point. */
export function parseSnapshotName(text: string): { target: string; name: string } {
  const [target, name, ...rest] = text.split("@");
  if (name === undefined || rest.length > 0 || name.includes(":")) {
    throw invalid(`${quote(text)} is not a snapshot's name; write it like db@nightly`);
  }
  return { target: parseName(target!), name: parseName(name) };
}

export function formatPoint({ name, selector }: PointName): string {
  switch (selector.kind) {
    case "now":
      return name;
    case "snapshot":
      return `${name}@${selector.name}`;
    case "seq":
      return `${name}@seq:${selector.seq}`;
    case "time":
      return `${name}@time:${isoTime(selector.time)}`;
    case "bookmark":
      return `${name}@bookmark:${formatAttributes(selector.attributes)}`;
  }
}

/** As a point spells them: a backslash goes before `,`, `=` and itself. */
export function formatAttributes(attributes: Attributes): string {
  return Object.entries(attributes)
    .map((pair) => pair.map((text) => text.replace(/[\\,=]/g, "\\$&")).join("="))
    .join(",");
}

/** Reads `KEY=VALUE` words. A value is all that follows the first `=`. */
export function parsePairs(words: readonly string[]): Attributes {
  const pairs = new Map<string, string>();
  for (const word of words) {
    const split = word.indexOf("=");
    if (split < 1) throw invalid(`${quote(word)} is not an attribute; write it like path=/a`);
    const key = word.slice(0, split);
    if (pairs.has(key)) throw invalid(`attribute ${quote(key)} is given twice; keep one`);
    pairs.set(key, word.slice(split + 1));
  }
  return Object.fromEntries(pairs);
}

function parseSelector(text: string, now: number): Selector {
  const colon = text.indexOf(":");
  if (colon < 0) return { kind: "snapshot", name: parseName(text) };
  const value = text.slice(colon + 1);
  switch (text.slice(0, colon).toLowerCase()) {
    case "seq":
      if (!/^\d{1,15}$/.test(value)) throw invalid(`${quote(value)} is not a record number, like seq:1234`);
      return { kind: "seq", seq: Number(value) };
    case "time":
      return { kind: "time", time: parseTime(value, now) };
    case "bookmark":
      return { kind: "bookmark", attributes: parsePairs(splitAtCommas(value)) };
    default:
      throw invalid(
        `${quote(text)} names no point; after "@" put a snapshot, "seq:", "time:" or "bookmark:"`,
      );
  }
}

function splitAtCommas(text: string): string[] {
  const words = [""];
  for (const [token, escaped] of text.matchAll(/\\([\\,=])|[^\\,]+|./gs)) {
    if (token === ",") words.push("");
    else words[words.length - 1] += escaped ?? token;
  }
  return words;
}
