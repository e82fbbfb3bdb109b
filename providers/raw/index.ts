export type { AttachedLunInfo } from "./attached-lun.js";
export { Attachments } from "./attachments.js";
export { OldBlockReader } from "./old-blocks/reader.js";
export { CopyBeforeWriteProvider, MirrorProvider } from "./providers.js";
