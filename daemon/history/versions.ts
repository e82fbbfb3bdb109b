import { createHash } from "node:crypto";
import { RetrolunError } from "../../protocol/errors.js";
import type { Change, Store } from "../../providers/journal/index.js";
import type { Annotation, Annotations } from "../exports/annotations.js";
import type { Subject } from "../exports/namespace.js";

/** The counters are kept in memory. */
const MAX_PATHS = 200_000;

/** Counts each path's versions apart from its bookmarks, so that no number comes again after they expire. */
export class Versions {
  private readonly counters: Annotation<number>;

  constructor(
    private readonly store: Store,
    annotations: Annotations,
  ) {
    this.counters = annotations.table("versions");
  }

  /** Call it within a turn, and commit the change with the bookmark. */
  async next(lun: Subject, path: string): Promise<{ version: number; change: Change }> {
    const key = createHash("sha256").update(path).digest("base64url").slice(0, 22);
    const counted = this.counters.get(lun, key);
    if (counted === undefined && this.counters.size >= MAX_PATHS) {
      const message = `a daemon counts the versions of at most ${MAX_PATHS} paths; number others yourself with "bookmark add"`;
      throw new RetrolunError("LIMIT_EXCEEDED", message);
    }
    const [newest] = await this.store.bookmarks(lun.name, { path }, { limit: 1 });
    const byHand = /^\d{1,15}$/.exec(newest?.attributes.version ?? "")?.[0];
    const version = Math.max(counted ?? 0, Number(byHand ?? 0)) + 1;
    return { version, change: this.counters.put(lun, version, key) };
  }
}
