export { listFiles } from "./browse.js";
export { extractFiles } from "./extract.js";
export type { FileTree } from "./file-tree.js";
export { type OpenFilesystemOptions, openFilesystem } from "./open.js";
