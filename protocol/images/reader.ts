import type { FileRole } from "./file-set.js";
import type { ImageFile } from "./image-file.js";
import type { RunMap } from "./runs.js";

/** What a format's reader finds in one image of a chain. */
export interface ParsedImage {
  readonly current: RunMap;
  /** Internal snapshots, oldest first. */
  readonly snapshots?: readonly { readonly name: string; readonly map: RunMap }[];
  /** VMDK's CID. */
  readonly contentId?: number;
  readonly parent?: {
    readonly file: ImageFile;
    /** Absent when the image does not say. */
    readonly format?: "raw" | "qcow2" | "vmdk";
    readonly contentId?: number;
  };
}

/** A reader's only way to other files. It opens the first of `names` that exists. */
export type OpenReferenced = (role: FileRole, ...names: string[]) => Promise<ImageFile>;
