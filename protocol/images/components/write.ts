import {
  type ComponentsDocument,
  checkedDocument,
  checkSize,
  DOCUMENT_VERSION,
  type LunMapping,
  type VolumeDescription,
} from "./schema.js";
import { buildXml, type XmlElement } from "./xml.js";

function lunElement(role: string, lun: LunMapping["source"]): XmlElement {
  return {
    "@role": role,
    "@vendor": lun.vendor,
    "@product": lun.product,
    "@serial": lun.serial,
    "@identifier": lun.identifier,
    "@size": lun.sizeBytes,
    ADDRESS: lun.addresses.map((uri) => ({ "@uri": uri })),
  };
}

function volumeElement(volume: VolumeDescription): XmlElement {
  return {
    "@originHost": volume.originHost,
    "@volume": volume.name,
    "@snapshot": volume.snapshot,
    "@providerId": volume.providerId,
    "@layout": volume.stripeBytes ? "striped" : "concatenated",
    "@stripeSize": volume.stripeBytes,
    LUN_MAPPING: volume.mappings.map(({ source, target }, mapping) => ({
      LUN_INFORMATION: [lunElement("source", source), lunElement("target", target)],
      DISK_EXTENT: volume.extents.flatMap((extent, index) =>
        extent.mapping === mapping
          ? [{ "@index": index, "@offset": extent.offsetBytes, "@length": extent.lengthBytes }]
          : [],
      ),
    })),
  };
}

/** The document as XML, to be saved in UTF-8. It refuses what `parseComponents` would refuse. */
export function formatComponents(document: ComponentsDocument): string {
  const { setId, createdAt, transportTo, origin, volumes, writers } = checkedDocument(document);
  const root: XmlElement = {
    "@version": DOCUMENT_VERSION,
    ORIGIN: [
      {
        "@host": origin.host,
        "@certificateFingerprint": origin.certificateFingerprint,
        CONTROL: origin.controlAddresses.map((address) => ({ "@address": address })),
      },
    ],
    SNAPSHOT_SET_DESCRIPTION: [
      {
        "@setId": setId,
        "@createdAt": createdAt,
        "@transportTo": transportTo,
        SNAPSHOT_DESCRIPTION: volumes.map(volumeElement),
      },
    ],
    WRITER: writers.map(({ name, metadata }) => ({
      "@name": name,
      METADATA: metadata.map(({ key, value }) => ({ "@key": key, "@value": value })),
    })),
  };
  const xml = buildXml({ BACKUP_COMPONENTS: [root] });
  checkSize(Buffer.byteLength(xml));
  return xml;
}
