export { type ListedFile, listFiles } from "./browse.js";
export type { JournalState } from "./ext/journal.js";
export { type ExtractOptions, type ExtractResult, extractFiles } from "./extract.js";
export type { FileStatus, FileTree, FileType } from "./file-tree.js";
export { type Filesystem, type OpenFilesystemOptions, openFilesystem } from "./open.js";
