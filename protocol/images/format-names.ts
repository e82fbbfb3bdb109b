/** Imports nothing, so that the command line can name the formats without loading their parsers. */

export const IMPORT_FORMATS = ["raw", "qcow2", "vmdk"] as const;
export type ImportFormat = (typeof IMPORT_FORMATS)[number];

/** `vmdk` is monolithicSparse and `vmdk-stream` is streamOptimized. */
export const EXPORT_FORMATS = [...IMPORT_FORMATS, "vmdk-stream"] as const;
export type ExportFormat = (typeof EXPORT_FORMATS)[number];
