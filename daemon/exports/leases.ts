import type { Selector } from "../../protocol/control/points.js";
import { counted } from "../../protocol/control/text.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { NbdConnection, NbdPeer } from "../../protocol/nbd/index.js";
import { describePeer, type Hosts } from "../access/hosts.js";
import type { Policy, Request } from "../access/policy.js";
import type { Subject, Target } from "./namespace.js";

/** How long a client has to open the rest of its connections to a moving point. */
const ANCHOR_MS = 5000;

export interface Anchor {
  readonly exportName: string;
  readonly sinceMs: number;
  selector: Selector;
}

/** One client's hold on one export, from the moment that it is admitted, still in the handshake. */
export interface Lease {
  readonly peer: NbdPeer;
  readonly target: Target;
  readonly request: Request;
  /** It has the present content, not a point. */
  readonly live: boolean;
  /** For a point whose name moves with time: what it meant when the client first asked. */
  anchor?: Anchor;
  /** It has a dirty bitmap, and so lasts only as long as its right to history. */
  usesHistory: boolean;
  readOnly: boolean;
  /** It must not start transmission. */
  revoked: boolean;
  connection?: NbdConnection;
}

/** Who has what open, and the means to take it from them. */
export class Leases {
  readonly all = new Set<Lease>();
  private readonly bars = new Map<string, Promise<unknown>>();

  constructor(
    private readonly hosts: Hosts,
    private readonly policy: Policy,
    /** Applies marks to what is not judged lease by lease. */
    private readonly onEnforce: () => void,
  ) {}

  /** Those in transmission. With a name, to that export and its points. */
  connected(name?: string): (Lease & { connection: NbdConnection })[] {
    return [...this.all].filter(
      (lease): lease is Lease & { connection: NbdConnection } =>
        lease.connection !== undefined && (name === undefined || lease.target.name === name),
    );
  }

  /**
   * `db@time:-5m` means other bytes a moment later, yet a client like nbdcopy reads it over several
   * connections. Those that one address opens together therefore share the first one's meaning.
   */
  anchor(peer: NbdPeer, target: Subject, exportName: string, selector: Selector): Anchor | undefined {
    if (selector.kind !== "time" && selector.kind !== "bookmark") return undefined;
    const nowMs = performance.now();
    for (const { anchor, ...lease } of this.all) {
      if (anchor?.exportName !== exportName || nowMs - anchor.sinceMs > ANCHOR_MS) continue;
      if (lease.peer.address === peer.address && lease.target.id === target.id) return anchor;
    }
    return { exportName, sinceMs: nowMs, selector };
  }

  /** What must end before the export can be opened, if anything. */
  bar(name: string): Promise<unknown> | undefined {
    return this.bars.get(name);
  }

  /** Applies changed marks, masks or hosts to an export's leases, or to all. Resolves to the number cut. */
  async enforce(subject?: Subject): Promise<number> {
    this.onEnforce();
    const lost: Lease[] = [];
    for (const lease of this.all) {
      if (subject && lease.target.id !== (subject.parent ?? subject).id) continue;
      const hosts = this.hosts.of(lease.peer);
      const { masked, readOnly } = this.policy.judge(lease.request, hosts);
      lease.readOnly = readOnly;
      const history = { subject: lease.target, history: true };
      if (masked || (lease.usesHistory && this.policy.judge(history, hosts).masked)) lost.push(lease);
    }
    return revoke(lost);
  }

  /** Cuts the clients of these exports or snapshots. */
  async cut(subjects: readonly string[]): Promise<void> {
    await revoke([...this.all].filter(({ request }) => subjects.includes(request.subject.name)));
  }

  /**
   * Runs a task that replaces or removes the present content of exports. No client has that content while
   * it runs, and those that ask for it meanwhile wait. Call it within a turn.
   */
  async withoutClients<T>(names: readonly string[], force: boolean, task: () => Promise<T>): Promise<T> {
    const leases = [...this.all].filter(({ live, target }) => live && names.includes(target.name));
    if (!force) refuseIfConnected(leases);
    const result = revoke(leases).then(task);
    const ended = Promise.allSettled([result]).then(() => {
      for (const name of names) this.bars.delete(name);
    });
    for (const name of names) this.bars.set(name, ended);
    await ended;
    return result;
  }
}

/** Resolves to the number of connections, once their requests have ended. */
export async function revoke(leases: readonly Lease[]): Promise<number> {
  for (const lease of leases) lease.revoked = true;
  const cuts = leases.flatMap(({ connection }) => connection?.cut() ?? []);
  for (const { target } of leases) target.abandon?.();
  await Promise.all(cuts);
  return cuts.length;
}

function refuseIfConnected(leases: readonly Lease[]): void {
  const first = leases.find(({ connection }) => connection);
  if (!first) return;
  const count = leases.filter(({ connection, target }) => connection && target.id === first.target.id).length;
  throw new RetrolunError(
    "LUN_IN_USE",
    `"${first.target.name}" has ${counted(count, "open connection")}, one from ${describePeer(first.peer)}; disconnect its clients, or cut them with --force`,
  );
}
