import { z } from "zod";
import { errorMessage } from "../../errors.js";
import { parsePoint, parseSnapshotName } from "../points.js";
import { quote } from "../text.js";
import { MAX_DURATION_MS, parseDuration, parseName, parseSize } from "../values.js";

/**
 * How a call is ordered. All but reads are logged.
 * - `read` changes nothing.
 * - `change` runs alone, so that what it checked still holds when it commits.
 * - `append` runs beside other calls, and shares their flush.
 * - `task` may take long. Nothing waits for it, and it takes a turn of its own for each change.
 */
export type Effect = "read" | "change" | "append" | "task";

export interface Method<P extends z.ZodObject = z.ZodObject, R extends z.ZodType = z.ZodType> {
  readonly effect: Effect;
  /** It does not wait for the changes that were sent before it. */
  readonly atOnce?: boolean;
  readonly description: string;
  readonly params: P;
  readonly result: R;
}

export function method<P extends z.ZodRawShape, R extends z.ZodRawShape>(
  effect: Effect,
  description: string,
  params: P,
  result: R,
): Method<z.ZodObject<P, z.core.$strict>, z.ZodObject<R>> {
  return { effect, description, params: z.strictObject(params), result: z.object(result) };
}

export function atOnce<M extends Method>(ordered: M): M {
  return { ...ordered, atOnce: true };
}

/** Makes a transform of a parser that throws. */
export function parsedBy<I, O>(parse: (input: I) => O): (input: I, context: z.RefinementCtx) => O {
  return (input, context) => {
    try {
      return parse(input);
    } catch (error) {
      context.addIssue({ code: "custom", message: errorMessage(error) });
      return z.NEVER;
    }
  };
}

/** Text that the parser accepts, left as text. */
function spelled(parse: (text: string) => unknown): z.ZodType<string, string> {
  return z.string().transform(
    parsedBy((text) => {
      parse(text);
      return text;
    }),
  );
}

/** The first thing wrong with the input, and its place. */
export function explain(schema: z.ZodType, error: z.ZodError): string {
  const issue = error.issues.find(({ code }) => code === "unrecognized_keys") ?? error.issues[0]!;
  const place = issue.path.length > 0 ? `${z.core.toDotPath(issue.path)}: ` : "";
  if (issue.code === "invalid_key") return `${place}${issue.issues[0]?.message}`;
  if (issue.code !== "unrecognized_keys") return `${place}${issue.message}`;
  const input = schema instanceof z.ZodPipe ? schema.in : schema;
  const known = !place && input instanceof z.ZodObject ? Object.keys(input.shape).join(", ") : "";
  return `${place}unknown key ${quote(issue.keys[0]!)}${known && `; the keys are ${known}`}`;
}

/** For `safeParse`: says "missing" where zod would say "received undefined". */
export const wording: z.core.ParseContext<z.core.$ZodIssue> = {
  error: (issue) => (issue.input === undefined ? "a value is required" : undefined),
};

export const MAX_SET_MEMBERS = 64;

export const name = spelled(parseName).describe("A name");
export const point = spelled((text) => parsePoint(text, Date.now())).describe("A point, like db@time:-5m");
export const snapshotName = spelled(parseSnapshotName).describe("A snapshot, like db@nightly");
export const exportName = spelled((text) =>
  text.includes("@") ? parseSnapshotName(text) : parseName(text),
).describe("A name, or a snapshot like db@nightly");

export const count = z.int().min(0);
export const bytes = count.describe("Bytes");
export const seq = count.describe("A journal record's number");
export const time = z.string().describe("A time in ISO 8601, UTC");
export const force = z.boolean().default(false).describe("Cut open connections instead of refusing");

export const size = z
  .union([count, z.string()], "expected a whole number of bytes, or a size like 10G")
  .transform(parsedBy((value) => (typeof value === "string" ? parseSize(value) : value)))
  .describe("Bytes, or a size like 10G");

/** Yields milliseconds. */
export const duration = z
  .union([count.max(MAX_DURATION_MS / 1000), z.string()], "expected whole seconds, or a duration like 24h")
  .transform(parsedBy((value) => (typeof value === "string" ? parseDuration(value) : value * 1000)))
  .describe("Seconds, or a duration like 24h");

/** For a list in which nothing may come twice. */
export function distinct<T extends z.ZodType<string>>(item: T, maxCount = MAX_SET_MEMBERS): z.ZodArray<T> {
  return z
    .array(item)
    .max(maxCount, `at most ${maxCount} can be given`)
    .refine((items) => new Set(items).size === items.length, "one is given twice");
}
