import { RetrolunError } from "../../protocol/errors.js";
import type { Luns } from "../luns/luns.js";
import type { ExportKind, Target } from "./namespace.js";
import { NO_SNAPSHOTS } from "./namespace.js";

/** Attached files and devices as exports. Their snapshots are those of sets. */
export class AttachedLuns implements ExportKind {
  constructor(private readonly luns: Luns) {}

  names(): string[] {
    return this.luns.attachments.all().map(({ name }) => name);
  }

  find(name: string): Target | undefined {
    const lun = this.luns.attachments.find(name);
    if (!lun) return undefined;
    return {
      name,
      id: `attached/${lun.id}`,
      noun: "attached LUN",
      ...NO_SNAPSHOTS,
      open: async (selector) => {
        if (selector.kind !== "now") {
          const message = `attached LUN "${name}" keeps no history; name one of its snapshots`;
          throw new RetrolunError("WRONG_KIND", message);
        }
        if (lun.device.unavailable) throw lun.device.unavailable;
        return { device: this.luns.valve(name), writable: true };
      },
    };
  }
}
