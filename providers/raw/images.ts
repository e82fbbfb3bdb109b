import type { DiskFile } from "../disk/disk.js";

/** A file or block device that this process has to itself. */
export interface Image {
  readonly kind: "file" | "device";
  readonly file: DiskFile;
  readonly sizeBytes: number;
  /** Stays the same across reboots, and differs once the path leads to another file or disk. May be empty. */
  readonly label: string;
  /** Changes whenever the content does; `undefined` where the system cannot tell, as for a block device. */
  stamp(): Promise<string | undefined>;
  /** Makes the stamp survive a power cut, which syncing the data does not. */
  syncStamp(): Promise<void>;
  /** Frees the range, which then reads as zeroes. False if that is not possible here. */
  punchHole(offsetBytes: number, lengthBytes: number): Promise<boolean>;
  release(): Promise<void>;
}

/** What `Disk` lacks for files that belong to the user. */
export interface Images {
  /** Fails with IMAGE_IN_USE or IMAGE_UNUSABLE. */
  claim(path: string): Promise<Image>;
  /** Makes an empty file and claims it. Fails with IMAGE_EXISTS if anything has that name. */
  create(path: string): Promise<Image>;
}
