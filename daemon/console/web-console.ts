import type { Part } from "../part.js";
import type { Services } from "../services.js";

/** The web console. */
export class WebConsole implements Part {
  constructor(readonly services: Services) {}

  async close(): Promise<void> {}
}
