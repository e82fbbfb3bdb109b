import { XMLBuilder, XMLParser, XMLValidator } from "fast-xml-parser";
import { errorMessage } from "../../errors.js";
import { invalidDocument } from "./schema.js";

/** Attributes by "@name", and child elements by their name. All data is in attributes. */
export type XmlElement = { [key: string]: string | number | undefined | XmlElement[] };

const NAMED_ENTITIES = new Map([
  ["amp", "&"],
  ["lt", "<"],
  ["gt", ">"],
  ["quot", '"'],
  ["apos", "'"],
]);
const AGAIN = "copy it again from the host that made it";

function encodingOf(bytes: Buffer): string {
  // Without a byte-order mark, UTF-16 shows in the zero half of the first character.
  if ((bytes[0] === 0xfe && bytes[1] === 0xff) || (bytes[0] === 0 && bytes[1] !== 0)) return "utf-16be";
  if ((bytes[0] === 0xff && bytes[1] === 0xfe) || (bytes[0] !== 0 && bytes[1] === 0)) return "utf-16le";
  const declared = /^<\?xml[^>]*encoding\s*=\s*["']([\w-]+)/.exec(bytes.toString("latin1", 0, 200))?.[1];
  // Tools that convert a file often leave its old declaration.
  return declared === undefined || /^utf/i.test(declared) ? "utf-8" : declared;
}

function decode(bytes: Buffer): string {
  const encoding = encodingOf(bytes);
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw invalidDocument(`is cut short or is not ${encoding} text; save it as UTF-8, or ${AGAIN}`);
  }
}

/** As XML requires: literal white space becomes a space, and references are replaced in one pass. */
function unescaped(value: string): string {
  return value.replace(/\r\n|[\t\n\r]/g, " ").replace(/&(?:(#?\w+);)?/g, (reference, body = "") => {
    const code = /^#(\d+|x[\da-fA-F]+)$/.test(body) ? Number(body.replace("#", "0")) : Number.NaN;
    const character = code <= 0x10ffff ? String.fromCodePoint(code) : NAMED_ENTITIES.get(body);
    if (character === undefined) throw new Error(`${reference} is no XML escape; write & as &amp;`);
    return character;
  });
}

function escaped(value: string): string {
  return value.replace(/[&<>"'\t\n\r]/g, (character) => `&#${character.charCodeAt(0)};`);
}

/** The element that holds the document's root. */
export function parseXml(bytes: Buffer): XmlElement {
  const text = decode(bytes).trim();
  if (text === "") throw invalidDocument(`is empty; ${AGAIN}`);
  if (/<!(DOCTYPE|ENTITY)/i.test(text)) throw invalidDocument("has a DTD, which is not allowed; remove it");
  const verdict = XMLValidator.validate(text);
  if (verdict !== true) {
    const { line, msg } = verdict.err;
    const detail = JSON.stringify(msg.replace(/\s+/g, " ").slice(0, 160));
    throw invalidDocument(`is cut short or is not well-formed XML (line ${line}: ${detail}); ${AGAIN}`);
  }
  try {
    return new XMLParser({
      ignoreAttributes: false,
      attributeNamePrefix: "@",
      ignoreDeclaration: true,
      ignorePiTags: true,
      trimValues: false,
      parseTagValue: false,
      processEntities: false,
      attributeValueProcessor: (_name, value) => unescaped(value),
      isArray: (_name, _path, _isLeaf, isAttribute) => !isAttribute,
    }).parse(text);
  } catch (error) {
    throw invalidDocument(`is not well-formed XML: ${JSON.stringify(errorMessage(error).slice(0, 160))}`);
  }
}

export function buildXml(holder: XmlElement): string {
  const body = new XMLBuilder({
    ignoreAttributes: false,
    attributeNamePrefix: "@",
    format: true,
    suppressEmptyNode: true,
    suppressBooleanAttributes: false,
    processEntities: false,
    attributeValueProcessor: (_name, value) => escaped(String(value)),
  }).build(holder);
  return `<?xml version="1.0" encoding="UTF-8"?>\n${body}`;
}
