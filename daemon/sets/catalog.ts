import type { WriterDescription } from "../../protocol/images/components/index.js";
import { IndexedTable } from "../../providers/indexed-table.js";
import type { Change, Store } from "../../providers/journal/index.js";
import type { LunInformation } from "../../providers/provider.js";
import { Table } from "../../providers/table.js";

export interface SetRecord {
  readonly id: string;
  readonly time: number;
  readonly seq: number;
  /** The host that may import it. The certificate keeps a later host of that name out. */
  readonly to?: { readonly host: string; readonly certName: string };
  readonly writers: readonly WriterDescription[];
}

interface Entry {
  readonly setId: string;
  readonly providerId: string;
  /** The export, and its id. */
  readonly target: string;
  readonly targetId: string;
  /** What follows the "@". */
  readonly name: string;
}

/** A snapshot that was asked for, of a volume or a whole LUN. */
export interface Member extends Entry {
  readonly luns: readonly string[];
  readonly sizeBytes: number;
}

/** A provider's copy of one LUN. That of a LUN which is itself a member has the member's name. */
export interface LunCopy extends Entry {
  readonly source: LunInformation;
  readonly information: LunInformation;
}

type Key = Pick<Entry, "targetId" | "name">;

const keyOf = ({ targetId, name }: Key): string => `${targetId}@${name}`;

const GROUPINGS = { set: ({ setId }: Entry) => setId, target: ({ targetId }: Entry) => targetId };
type Grouping = keyof typeof GROUPINGS;

export function fullName({ target, name }: Pick<Entry, "target" | "name">): string {
  return `${target}@${name}`;
}

export function uses(member: Member, copy: Entry): boolean {
  return (
    member.setId === copy.setId && member.providerId === copy.providerId && member.luns.includes(copy.target)
  );
}

/** The finished sets. A set exists from the commit of its rows; deleting only ever removes rows. */
export class SetCatalog {
  private readonly setTable: Table<SetRecord>;
  private readonly memberTable: IndexedTable<Member, Grouping>;
  private readonly copyTable: IndexedTable<LunCopy, Grouping>;
  private readonly importers: Table<string>;

  constructor(store: Store) {
    this.setTable = new Table(store, "sets");
    this.memberTable = new IndexedTable<Member, Grouping>(store, "sets.members", GROUPINGS);
    this.copyTable = new IndexedTable<LunCopy, Grouping>(store, "sets.copies", GROUPINGS);
    this.importers = new Table(store, "sets.importers");
  }

  get all(): ReadonlyMap<string, SetRecord> {
    return this.setTable.rows;
  }

  allMembers(): Member[] {
    return [...this.memberTable.rows.values()];
  }

  allCopies(): LunCopy[] {
    return [...this.copyTable.rows.values()];
  }

  members(setId: string): Member[] {
    return this.memberTable.group("set", setId).map(([, member]) => member);
  }

  copies(setId: string): LunCopy[] {
    return this.copyTable.group("set", setId).map(([, copy]) => copy);
  }

  /** An export's members, and then the copies of it that only volumes use. */
  snapshotsOf(targetId: string): (Member | LunCopy)[] {
    const copies = this.copyTable
      .group("target", targetId)
      .filter(([key]) => !this.memberTable.rows.has(key));
    return [...this.memberTable.group("target", targetId), ...copies].map(([, entry]) => entry);
  }

  member(key: Key): Member | undefined {
    return this.memberTable.rows.get(keyOf(key));
  }

  copy(key: Key): LunCopy | undefined {
    return this.copyTable.rows.get(keyOf(key));
  }

  /** The members that need a copy. */
  users(copy: LunCopy): Member[] {
    return this.members(copy.setId).filter((member) => uses(member, copy));
  }

  /** The store id of the daemon that has imported the set. */
  importer(setId: string): string | undefined {
    return this.importers.rows.get(setId);
  }

  setImporter(setId: string, importer: string | undefined): Change {
    return importer === undefined ? this.importers.remove(setId) : this.importers.put(setId, importer);
  }

  add(set: SetRecord, members: readonly Member[], copies: readonly LunCopy[]): Change[] {
    return [
      this.setTable.put(set.id, set),
      ...members.map((member) => this.memberTable.put(keyOf(member), member)),
      ...copies.map((copy) => this.copyTable.put(keyOf(copy), copy)),
    ];
  }

  /** `unused` are the copies that no remaining member uses. */
  remove(member: Member): { changes: Change[]; unused: LunCopy[] } {
    const remaining = this.members(member.setId).filter((other) => other !== member);
    const unused = this.copies(member.setId).filter((copy) => !remaining.some((other) => uses(other, copy)));
    const changes = [
      this.memberTable.remove(keyOf(member)),
      ...unused.map((copy) => this.copyTable.remove(keyOf(copy))),
      ...(remaining.length === 0
        ? [this.setTable.remove(member.setId), this.importers.remove(member.setId)]
        : []),
    ];
    return { changes, unused };
  }
}
