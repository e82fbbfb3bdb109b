import { z } from "zod";
import { count, method, name, seq, time } from "./schema.js";

const MAX_ATTRIBUTES = 32;
const MAX_VALUE_LENGTH = 4096;

export const attributeKey = z
  .string()
  .regex(
    /^(?!__proto__$)[^\p{Cc}\p{Cs}=]{1,128}$/u,
    'a key has 1 to 128 characters, and no "=" or control character',
  );

export const attributeValue = z
  .string()
  .max(MAX_VALUE_LENGTH, `a value has at most ${MAX_VALUE_LENGTH} characters`)
  .regex(/^\P{Cs}*$/u, "a value must be well-formed Unicode");

export const attributes = z
  .record(attributeKey, attributeValue)
  .refine((given) => Object.keys(given).length <= MAX_ATTRIBUTES, `at most ${MAX_ATTRIBUTES} can be given`)
  .describe("Keys and values, all strings");

const pin = z.boolean().default(false).describe("Keep it past the history window");

export const bookmark = {
  target: name,
  seq,
  time,
  attributes,
  pinned: z.boolean(),
};

export const bookmarkMethods = {
  "bookmark.add": method(
    "append",
    "Puts a bookmark in the journal, after every write that has been answered.",
    {
      target: name,
      attributes: attributes.refine((given) => Object.keys(given).length > 0, "give at least one KEY=VALUE"),
      pin,
    },
    bookmark,
  ),
  "bookmark.version": method(
    "change",
    "Adds a bookmark with a path and that path's next version. The caller has synced the file.",
    { target: name, path: attributeValue.min(1), attributes: attributes.default({}), pin },
    bookmark,
  ),
  "bookmark.list": method(
    "read",
    "The bookmarks that have all the attributes and can still be opened, newest first.",
    {
      target: name,
      attributes: attributes.default({}),
      next: seq.optional().describe("Only those before this record: next of the page before"),
      limit: count.min(1).max(10_000).default(1000),
    },
    {
      bookmarks: z.array(z.object(bookmark)),
      next: seq.optional().describe("Present if there is another page"),
    },
  ),
  "bookmark.delete": method(
    "change",
    "Deletes a bookmark, pinned or not.",
    { target: name, seq },
    { target: name, seq },
  ),
};
