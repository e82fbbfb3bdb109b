import { MemoryLevel } from "memory-level";
import type { Databases } from "../../../providers/journal/catalog/databases.js";

/** Level in memory, for stores on a simulated disk. */
export class MemoryDatabases implements Databases {
  level = new MemoryLevel<string, string>({ storeEncoding: "utf8" });

  async lock() {
    return { close: async () => {} };
  }

  async openIndex() {
    await this.level.open();
    return this.level;
  }

  async destroyIndex() {
    this.level = new MemoryLevel({ storeEncoding: "utf8" });
  }

  async copy(): Promise<MemoryDatabases> {
    const copy = new MemoryDatabases();
    const entries = await (await this.openIndex()).iterator().all();
    await copy.level.batch(entries.map(([key, value]) => ({ type: "put", key, value })));
    return copy;
  }
}
