import { createReadStream } from "node:fs";
import { buffer } from "node:stream/consumers";
import { RetrolunError } from "../../errors.js";
import {
  type ComponentsDocument,
  checkedDocument,
  checkSize,
  DOCUMENT_VERSION,
  invalidDocument,
  MAX_DOCUMENT_BYTES,
} from "./schema.js";
import { parseXml, type XmlElement } from "./xml.js";

/** An element whose accessors name what is missing. */
class Element {
  constructor(
    private readonly name: string,
    private readonly content: XmlElement,
  ) {}

  all(name: string): Element[] {
    const children = this.content[name];
    return Array.isArray(children) ? children.map((child) => new Element(name, child)) : [];
  }

  one(name: string, role?: string): Element {
    const found = this.all(name).filter((child) => role === undefined || child.text("role") === role);
    if (found.length === 1) return found[0]!;
    throw this.wrong(`needs one ${role ? `${role} ` : ""}${name}, and has ${found.length}`);
  }

  optional(attribute: string): string | undefined {
    return this.content[`@${attribute}`] as string | undefined;
  }

  text(attribute: string): string {
    const value = this.optional(attribute);
    if (value === undefined) throw this.wrong(`lacks the attribute ${attribute}`);
    return value;
  }

  number(attribute: string): number {
    const value = this.text(attribute).trim();
    if (/^\d+$/.test(value)) return Number(value);
    throw this.wrong(`has ${attribute}=${JSON.stringify(value.slice(0, 40))}, which must be plain digits`);
  }

  wrong(cause: string): Error {
    return invalidDocument(`is wrong: ${this.name} ${cause}`);
  }
}

function lunOf(mapping: Element, role: string): object {
  const lun = mapping.one("LUN_INFORMATION", role);
  return {
    vendor: lun.text("vendor"),
    product: lun.text("product"),
    serial: lun.text("serial"),
    identifier: lun.text("identifier"),
    sizeBytes: lun.number("size"),
    addresses: lun.all("ADDRESS").map((address) => address.text("uri")),
  };
}

function volumeOf(volume: Element): object {
  const mappings = volume.all("LUN_MAPPING");
  const extents = mappings
    .flatMap((element, mapping) =>
      element.all("DISK_EXTENT").map((extent) => ({
        index: extent.number("index"),
        mapping,
        offsetBytes: extent.number("offset"),
        lengthBytes: extent.number("length"),
      })),
    )
    .sort((a, b) => a.index - b.index);
  if (extents.some((extent, place) => extent.index !== place)) {
    throw volume.wrong("has DISK_EXTENT indexes that do not count up from 0");
  }
  const layout = volume.text("layout");
  const striped = volume.optional("stripeSize") !== undefined;
  if (layout !== (striped ? "striped" : "concatenated")) {
    throw volume.wrong('needs layout="concatenated", or layout="striped" with a stripeSize');
  }
  return {
    originHost: volume.text("originHost"),
    name: volume.text("volume"),
    snapshot: volume.text("snapshot"),
    providerId: volume.text("providerId"),
    stripeBytes: striped ? volume.number("stripeSize") : undefined,
    mappings: mappings.map((mapping) => ({
      source: lunOf(mapping, "source"),
      target: lunOf(mapping, "target"),
    })),
    extents,
  };
}

/** Fails with DOCUMENT_INVALID, DOCUMENT_TOO_LARGE or DOCUMENT_TOO_NEW. */
export function parseComponents(bytes: Buffer): ComponentsDocument {
  checkSize(bytes.length);
  const root = new Element("the file", parseXml(bytes)).one("BACKUP_COMPONENTS");
  const version = root.number("version");
  if (version > DOCUMENT_VERSION) {
    throw new RetrolunError(
      "DOCUMENT_TOO_NEW",
      `the backup components document has version ${version}, and this release reads ${DOCUMENT_VERSION}; upgrade retrolun`,
    );
  }
  if (version === 0) throw root.wrong("has version 0");
  const origin = root.one("ORIGIN");
  const set = root.one("SNAPSHOT_SET_DESCRIPTION");
  return checkedDocument({
    setId: set.text("setId"),
    createdAt: set.text("createdAt"),
    transportTo: set.optional("transportTo"),
    origin: {
      host: origin.text("host"),
      certificateFingerprint: origin.optional("certificateFingerprint"),
      controlAddresses: origin.all("CONTROL").map((control) => control.text("address")),
    },
    volumes: set.all("SNAPSHOT_DESCRIPTION").map(volumeOf),
    writers: root.all("WRITER").map((writer) => ({
      name: writer.text("name"),
      metadata: writer.all("METADATA").map((item) => ({ key: item.text("key"), value: item.text("value") })),
    })),
  });
}

/** Reads no more of the file than the size limit. */
export async function readComponentsFile(path: string): Promise<ComponentsDocument> {
  return parseComponents(await buffer(createReadStream(path, { end: MAX_DOCUMENT_BYTES })));
}
