export type { AttachedLunInfo } from "./attached-lun.js";
export { Attachments, type AttachmentsOptions } from "./attachments.js";
export type { MirrorInfo } from "./mirror/mirror.js";
export { OldBlockReader, type OldRange } from "./old-blocks/reader.js";
export { CopyBeforeWriteProvider, MirrorProvider } from "./providers.js";
