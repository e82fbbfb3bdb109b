import { z } from "zod";
import { attributeKey, attributes, attributeValue } from "./bookmark.js";
import { distinct, duration, MAX_SET_MEMBERS, method, name, seq, time } from "./schema.js";

const dependency = {
  name,
  parent: name.describe("The LUN with the files"),
  children: z.array(name).describe("The LUNs that must agree with it"),
  keys: z.array(attributeKey).describe("The attributes that tie their bookmarks together"),
  resolver: z
    .string()
    .min(1)
    .max(16_384)
    .optional()
    .describe("A shell command that turns a transaction id into attributes"),
  timeout: z.string().optional().describe("The resolver's time limit"),
};

export const dependencyMethods = {
  "dependency.add": method(
    "change",
    "Declares that LUNs belong together.",
    {
      ...dependency,
      children: distinct(name, MAX_SET_MEMBERS - 1)
        .default([])
        .describe(dependency.children.description!),
      keys: distinct(attributeKey, 32).default([]).describe(dependency.keys.description!),
      timeout: duration.optional().describe("The resolver's time limit: 10m by default, at most 24h"),
    },
    dependency,
  ),
  "dependency.list": method("read", "Every dependency.", {}, { dependencies: z.array(z.object(dependency)) }),
  "dependency.delete": method("change", "Forgets a dependency.", { name }, { name }),
  restore: method(
    "task",
    "Finds the matching bookmark on each LUN of a dependency, and maps all the images or none.",
    {
      dependency: name,
      attributes: attributes.default({}),
      transaction: attributeValue
        .min(1)
        .regex(/^[^\0]*$/, "it cannot hold NUL")
        .optional()
        .describe("For the resolver"),
      to: distinct(name)
        .default([])
        .describe("Virtual LUs for the parent and each child. By default free ones"),
    },
    {
      attributes: attributes.describe("Those of the parent's bookmark"),
      images: z.array(z.object({ lun: name, virtual: name, seq, time })),
    },
  ),
};
