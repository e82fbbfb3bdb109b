export { parseComponents, readComponentsFile } from "./read.js";
export {
  type ComponentsDocument,
  type LunInformation,
  type LunMapping,
  MAX_DOCUMENT_BYTES,
  type VolumeDescription,
  type WriterDescription,
} from "./schema.js";
export { formatComponents } from "./write.js";
