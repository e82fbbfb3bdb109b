import type { NbdServer } from "../protocol/nbd/index.js";

/** A part of the daemon that has work to do at its start or end. */
export interface Part {
  /** Before any client is served. Its exports must be in the namespace when this resolves. */
  load?(): Promise<void>;
  /** Once NBD is served, and before the control socket accepts. */
  listen?(nbd: NbdServer): Promise<void>;
  /** Once the control socket accepts. */
  ready?(): void;
  /** Once clients are gone, and before the store closes. Also called if the start failed. */
  close?(): Promise<void>;
}
