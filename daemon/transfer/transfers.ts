import type { Part } from "../part.js";
import type { Services } from "../services.js";

/** Backups, images and descriptors. */
export class Transfers implements Part {
  constructor(readonly services: Services) {}

  async close(): Promise<void> {}
}
