import type { Part } from "../part.js";
import type { Services } from "../services.js";

/** Events and metrics. */
export class Operations implements Part {
  constructor(readonly services: Services) {}

  async close(): Promise<void> {}
}
