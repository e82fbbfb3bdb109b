import { type Attributes, formatAttributes } from "../../protocol/control/points.js";
import { invalid, quote } from "../../protocol/control/text.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { Bookmark, Change, Store } from "../../providers/journal/index.js";
import { Table } from "../../providers/table.js";
import type { Resolver } from "./resolver.js";

const MAX_DEPENDENCIES = 4096;
const MAX_RESOLVER_MS = 24 * 3_600_000;

export interface Dependency {
  readonly parent: string;
  readonly children: readonly string[];
  readonly keys: readonly string[];
  readonly resolver?: Resolver;
}

/** Which LUNs belong together, and where in the journal they agree. */
export class Dependencies {
  private readonly table: Table<Dependency>;

  constructor(private readonly store: Store) {
    this.table = new Table(store, "dependencies");
  }

  names(): string[] {
    return [...this.table.rows.keys()].sort();
  }

  get(name: string): Dependency {
    const dependency = this.table.rows.get(name);
    if (dependency) return dependency;
    const message = `there is no dependency "${name}"; see "retrolun dependency list"`;
    throw new RetrolunError("DEPENDENCY_NOT_FOUND", message);
  }

  add(name: string, dependency: Dependency): Change {
    const { parent, children, keys, resolver } = dependency;
    if (children.length === 0 && !resolver) throw invalid("a dependency needs a --child or a --resolver");
    if (children.length > 0 && keys.length === 0) throw invalid("say with --key what ties the LUNs together");
    if (children.includes(parent)) throw invalid(`"${parent}" cannot be its own child; name another LUN`);
    if (resolver && (resolver.timeoutMs === 0 || resolver.timeoutMs > MAX_RESOLVER_MS)) {
      throw invalid("a resolver's timeout is more than 0, and at most 24h");
    }
    if (resolver?.command.includes("\0")) throw invalid("a resolver command cannot hold NUL");
    if (this.table.rows.has(name)) {
      throw new RetrolunError("DEPENDENCY_EXISTS", `dependency "${name}" already exists; delete it first`);
    }
    if (this.table.rows.size >= MAX_DEPENDENCIES) {
      throw new RetrolunError(
        "LIMIT_EXCEEDED",
        `a daemon has at most ${MAX_DEPENDENCIES} dependencies; delete some`,
      );
    }
    return this.table.put(name, dependency);
  }

  remove(name: string): Change {
    this.get(name);
    return this.table.remove(name);
  }

  /**
   * The parent's newest bookmark with the attributes, then each child's newest with that bookmark's keys.
   * Children are never searched by the given attributes alone: those may fit another version.
   */
  async locate({ parent, children, keys }: Dependency, attributes: Attributes): Promise<Bookmark[]> {
    const first = await this.newest(parent, attributes);
    const lacking = keys.find((key) => !Object.hasOwn(first.attributes, key));
    if (lacking !== undefined) {
      const message = `the bookmark of LUN "${parent}" at record ${first.seq} lacks the key ${quote(lacking)}; give that attribute too`;
      throw new RetrolunError("BOOKMARK_NOT_FOUND", message);
    }
    const shared = Object.fromEntries(keys.map((key) => [key, first.attributes[key]!]));
    const found = [first];
    for (const child of children) found.push(await this.newest(child, shared));
    return found;
  }

  private async newest(lun: string, attributes: Attributes): Promise<Bookmark> {
    const [bookmark] = await this.store.bookmarks(lun, attributes, { limit: 1 });
    if (bookmark) return bookmark;
    const message = `LUN "${lun}" has no bookmark with ${quote(formatAttributes(attributes))}, so nothing was mapped; see "retrolun bookmark list ${lun}"`;
    throw new RetrolunError("BOOKMARK_NOT_FOUND", message);
  }
}
