import { z } from "zod";
import { methods } from "../../protocol/control/methods/index.js";
import { event } from "../../protocol/control/methods/operations.js";
import type { Method } from "../../protocol/control/methods/schema.js";
import { page, prose, table } from "./markdown.js";

type Schema = z.core.JSONSchema.JSONSchema;

const EFFECTS = [
  ["read", "changes nothing"],
  ["change", "runs alone, and is durable once answered"],
  ["append", "runs beside other calls, and is durable once answered"],
  ["task", "may take long, and later calls do not wait for it"],
];

function typeOf(schema: Schema): string {
  const values = schema.const === undefined ? schema.enum : [schema.const];
  if (values) return values.map((value) => `\`${JSON.stringify(value)}\``).join(", ");
  const variants = schema.anyOf ?? schema.oneOf;
  if (variants) return [...new Set(variants.map(typeOf))].join(" or ");
  if (schema.type === "array" && schema.items) return `array of ${typeOf(schema.items as Schema)}`;
  return [schema.type ?? "any"].flat().join(" or ");
}

/** A row for each field, and for the fields inside it. */
function fieldRows(schema: Schema, path = ""): string[][] {
  if (schema.items) return fieldRows(schema.items as Schema, `${path}[]`);
  const variants = schema.anyOf ?? schema.oneOf;
  if (variants) return variants.flatMap((variant) => fieldRows(variant, path));
  return Object.entries((schema.properties ?? {}) as Record<string, Schema>).flatMap(([key, field]) => {
    const name = path ? `${path}.${key}` : key;
    const description = field.description ?? (field.items as Schema | undefined)?.description;
    const fallback =
      field.default === undefined ? undefined : `Default: \`${JSON.stringify(field.default)}\``;
    const meaning = [description && prose(description), fallback].filter(Boolean).join(". ");
    const mark = schema.required?.includes(key) ? "" : "?";
    return [[`\`${name}${mark}\``, typeOf(field), meaning], ...fieldRows(field, name)];
  });
}

function fieldTable(heading: string, schema: z.ZodType): string[] {
  // Names and points are checked by transforms, of which only the input has a type. That holds in results too.
  const described = z.toJSONSchema(schema, { io: "input", unrepresentable: "any" });
  return table([heading, "type", "meaning"], fieldRows(described));
}

export function controlReference(): string {
  return page([
    "# Control reference",
    "[The control socket](../control.md#the-control-socket) explains framing, limits and errors. `?` marks what may be left out. Each method has an effect:",
    ...table(["effect", "the call"], EFFECTS),
    "## Methods",
    ...Object.entries<Method>(methods).flatMap(([name, { effect, description, params, result }]) => [
      `### ${name}`,
      `${prose(description)} Effect: ${effect}.`,
      ...fieldTable("parameter", params),
      ...fieldTable("result", result),
    ]),
    "## Notifications",
    "### event",
    "Sent after `events.subscribe`.",
    ...fieldTable("parameter", event),
  ]);
}
