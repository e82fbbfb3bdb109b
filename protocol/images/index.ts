export {
  type ExportLayer,
  type ExportOptions,
  type ExportResult,
  exportChain,
  exportImage,
} from "./export.js";
export { EXPORT_FORMATS, type ExportFormat, IMPORT_FORMATS, type ImportFormat } from "./format-names.js";
export { type Image, type ImageLayer, type OpenImageOptions, openImage } from "./import.js";
