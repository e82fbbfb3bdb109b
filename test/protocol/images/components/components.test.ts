import { readFileSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import {
  formatComponents,
  parseComponents,
  readComponentsFile,
} from "../../../../protocol/images/components/index.js";
import { Random } from "../../../support/random.js";
import { scratchDirectory } from "../../../support/scratch.js";

const GIB = 2 ** 30;
const lun = (id, addresses = []) => ({
  vendor: "retrolun",
  product: "journal",
  serial: `00${id}`,
  identifier: id,
  sizeBytes: 8 * GIB,
  addresses,
});
const mapping = (id) => ({ source: lun(id), target: lun(`${id}c`, [`nbds://a.example/${id}@s`]) });
const volume = (name, extents, more = {}) => ({
  originHost: "a.example",
  name,
  snapshot: "nightly",
  providerId: "0a0a0a0a-0000-4000-8000-000000000001",
  mappings: [mapping("1"), mapping("2")],
  extents: extents.map(([mapping, offset, length]) => ({
    mapping,
    offsetBytes: offset * GIB,
    lengthBytes: length * GIB,
  })),
  ...more,
});
const DOCUMENT = {
  setId: "5e75e75e-0000-4000-8000-000000000002",
  createdAt: "2026-12-20T10:15:00.000Z",
  transportTo: "backup",
  origin: { host: "a.example", controlAddresses: ["a.example:10810", "[::1]:10810"] },
  volumes: [
    volume("db", [
      [0, 5, 1],
      [1, 0, 2],
      [0, 0, 1],
    ]),
    volume(
      "wal",
      [
        [1, 6, 2],
        [0, 6, 2],
      ],
      { stripeBytes: 65536 },
    ),
  ],
  writers: [{ name: "sqlité", metadata: [{ key: "true", value: ' <a b="c">&amp;\r\n\t😀 ' }] }],
};
const XML = formatComponents(DOCUMENT);
const parse = (text) => parseComponents(Buffer.from(text));

test.each([
  ["as written", XML],
  ["with a BOM", `\ufeff${XML}`],
  ["in UTF-16LE", Buffer.from(`\ufeff${XML}`, "utf16le")],
  ["in UTF-16BE without a BOM", Buffer.from(XML.replace("UTF-8", "UTF-16"), "utf16le").swap16()],
  [
    "in declared Latin-1",
    Buffer.from(XML.replace("UTF-8", "ISO-8859-1").replace("😀", "&#x1F600;"), "latin1"),
  ],
  ["with CRLF", XML.replaceAll("\n", "\r\n")],
  ["with tabs", XML.replaceAll("  ", "\t")],
  ["on one line", XML.replace(/\n */g, "")],
  ["with single quotes", XML.replaceAll('"', "'")],
  [
    "with other escapes",
    XML.replace('"db"', '"&#100;&#x62;"').replace("&#60;", "&lt;").replace("&#38;", "&amp;"),
  ],
  ["with comments and unknown elements", XML.replace("<ORIGIN", "<!-- hi --><NOTE>x</NOTE><ORIGIN")],
  ["with a GUID in capitals", XML.replace("5e75e75e", "5E75E75E")],
])("a document %s reads the same", (_, text) => {
  expect(parse(text)).toEqual(DOCUMENT);
});

test.each([
  [XML.replace("<BACKUP", '<!DOCTYPE a [<!ENTITY b "c">]><BACKUP'), /has a DTD/],
  [XML.replace('version="1"', 'version="2"'), /version 2.*upgrade/],
  [XML.replace(`offset="${5 * GIB}"`, `offset="${7 * GIB + 1}"`), /"db" has an extent outside its LUN/],
  [XML.replace(`offset="${5 * GIB}"`, 'offset="512"'), /overlap/],
  [XML.replace(`offset="${5 * GIB}"`, 'offset="-1"'), /plain digits/],
  [XML.replace(`offset="${5 * GIB}"`, `offset="${"9".repeat(30)}"`), /extents.0.offsetBytes/],
  [XML.replace('index="2"', 'index="1"'), /indexes/],
  [XML.replace('stripeSize="65536"', 'stripeSize="65537"'), /multiple of the stripe/],
  [XML.replace('stripeSize="65536"', ""), /stripeSize/],
  [XML.replace('"wal"', '"db"'), /one volume twice/],
  [XML.replace('role="target"', 'role="source"'), /needs one source LUN_INFORMATION, and has 2/],
  [XML.replace('"db"', '"&nbsp;"'), /no XML escape/],
  [XML.replace('"db"', '"&#27;"'), /cannot hold/],
  [XML.replace("nbds://", "nbds://me:secret@"), /password/],
  [Buffer.from(XML, "latin1"), /save it as UTF-8/],
  ["<html/>", /needs one BACKUP_COMPONENTS/],
])("bad document %# is refused with the cause", (text, cause) => {
  expect(() => parse(text)).toThrow(cause);
});

test("the example in the manual is valid", () => {
  const [, example] = /```xml\n(.*?)```/s.exec(readFileSync("docs/formats/components.md", "utf8"));
  expect(parse(example).volumes[0].extents).toEqual([
    { mapping: 0, offsetBytes: 2 ** 20, lengthBytes: 5 * GIB },
  ]);
});

test("a document cut anywhere is refused", () => {
  const bytes = Buffer.from(XML.trimEnd());
  for (let length = 0; length < bytes.length; length++) {
    expect(() => parseComponents(bytes.subarray(0, length)), `${length}`).toThrow(/cut short|empty/);
  }
});

test("the size limit holds for reading and for writing", async () => {
  const path = join(scratchDirectory(), "set.xml");
  writeFileSync(path, XML);
  expect(await readComponentsFile(path)).toEqual(DOCUMENT);
  truncateSync(path, 8 * GIB);
  await expect(readComponentsFile(path)).rejects.toMatchObject({ reason: "DOCUMENT_TOO_LARGE" });
  const metadata = Array(70).fill({ key: "k", value: "v".repeat(65_000) });
  expect(() => formatComponents({ ...DOCUMENT, writers: [{ name: "w", metadata }] })).toThrow(/4 MiB/);
});

test("any metadata text survives", () => {
  const pieces = fc.constantFrom(
    ..."&<>\"' \t\r\n;#$1é😀\u0085\u2028",
    "&amp;",
    "<!DOCTYPE",
    "]]>",
    "true",
    "007",
  );
  fc.assert(
    fc.property(fc.string({ unit: pieces }), (value) => {
      const document = { ...DOCUMENT, writers: [{ name: "w", metadata: [{ key: "k", value }] }] };
      expect(parse(formatComponents(document))).toEqual(document);
    }),
    { seed: 1, numRuns: 200 },
  );
});

test("a mutated document is refused by name, or can be written again", () => {
  const random = new Random(3);
  const inserts = [
    "",
    "<",
    ">",
    '"',
    "&",
    "9",
    "\0",
    "<__proto__/>",
    "<ORIGIN/>",
    "<WRITER>x</WRITER>",
    "<![CDATA[",
    "<!--",
  ];
  let accepted = 0;
  for (let round = 0; round < 800; round++) {
    const at = random.below(XML.length);
    const text = XML.slice(0, at) + random.pick(inserts) + XML.slice(at + random.pick([0, 1, 5, 200]));
    let document;
    try {
      document = parse(text);
    } catch (error) {
      expect(error.reason, error.stack).toMatch(/^DOCUMENT_/);
      continue;
    }
    expect(parse(formatComponents(document))).toEqual(document);
    accepted++;
  }
  expect(accepted).toBeGreaterThan(20);
});
