import { invalid } from "../../protocol/control/text.js";
import { RetrolunError } from "../../protocol/errors.js";
import { Turns } from "../../protocol/tasks.js";
import type { Context } from "../control/context.js";
import type { Part } from "../part.js";
import type { Services } from "../services.js";
import type { SetRecord } from "./catalog.js";
import { SetRun } from "./set-run.js";
import { removeStrayCopies } from "./snapshots.js";

const MAX_SETS_UNDER_WAY = 64;
const MAX_REMEMBERED_FAILURES = 100;

/** Keeps track of the sets under way, and of who asked for them. */
export class Coordinator implements Part {
  readonly limits = { holdMs: 10_000, abortMs: 30_000 };
  /** Taken from the writers' prepare until their thaw. */
  readonly freezes = new Turns();
  private readonly running = new Map<SetRun, Context>();
  private readonly failed: SetRun[] = [];
  private readonly watched = new WeakSet<Context>();

  constructor(private readonly services: Services) {}

  async load(): Promise<void> {
    if (!this.services.store.readOnly) await removeStrayCopies(this.services);
  }

  /** The set lasts no longer than the requester's connection, unless it is committed. */
  start(requester: Context, options: { transportable: boolean; to?: string }): SetRun {
    this.services.stopping.signal.throwIfAborted();
    if (this.running.size >= MAX_SETS_UNDER_WAY) {
      const message = `${MAX_SETS_UNDER_WAY} sets are under way, which is the limit; commit or abort some`;
      throw new RetrolunError("LIMIT_EXCEEDED", message);
    }
    const run: SetRun = new SetRun(this.services, this.destination(options), () => {
      this.running.delete(run);
      if (run.failure && this.failed.push(run) > MAX_REMEMBERED_FAILURES) this.failed.shift();
    });
    this.watch(requester);
    this.running.set(run, requester);
    return run;
  }

  /** Those under way, and the latest that failed. */
  runs(): SetRun[] {
    return [...this.failed, ...this.running.keys()];
  }

  isUnderWay(setId: string): boolean {
    return [...this.running.keys()].some(({ id }) => id === setId);
  }

  get(setId: string): SetRun {
    const run = this.runs().find(({ id }) => id === setId);
    if (run) return run;
    if (!this.services.sets.all.has(setId)) throw setNotFound(setId);
    throw new RetrolunError(
      "SET_FIXED",
      `set ${setId} is finished; "retrolun snapshot delete" removes its snapshots`,
    );
  }

  /** Throws if a snapshot has this name, or is about to. */
  requireFree(target: string, name: string): void {
    const planned = [...this.running.keys()].flatMap(({ plan }) => [...plan.members, ...plan.copies]);
    const isPlanned = planned.some((entry) => entry.target === target && entry.name === name);
    if (!isPlanned && !this.services.namespace.get(target).snapshotId(name)) return;
    const message = `snapshot "${target}@${name}" ${isPlanned ? "is being made" : "already exists"}; choose another name`;
    throw new RetrolunError("SNAPSHOT_EXISTS", message);
  }

  /** Throws if a set under way has this LUN or volume. Call it in the turn that changes it. */
  requireIdle(name: string): void {
    for (const { id, plan } of this.running.keys()) {
      if (![...plan.members, ...plan.copies].some(({ target }) => target === name)) continue;
      const message = `set ${id} is copying "${name}"; wait for it, or run "retrolun set abort ${id}"`;
      throw new RetrolunError("SET_UNDER_WAY", message);
    }
  }

  /** Resolves when every writer is thawed. */
  async abortAll(cause: unknown): Promise<void> {
    await Promise.all([...this.running.keys()].map((run) => run.abort(cause)));
    await this.freezes.settled();
  }

  private watch(requester: Context): void {
    const { gone } = requester.caller;
    const vanished = (): RetrolunError => new RetrolunError("SET_ABORTED", "the requester went away");
    if (gone?.aborted) throw vanished();
    if (this.watched.has(requester)) return;
    const abort = (): Promise<unknown> =>
      Promise.all([...this.running].map(([run, owner]) => owner === requester && run.abort(vanished())));
    requester.onClose(abort);
    gone?.addEventListener("abort", abort);
    this.watched.add(requester);
  }

  private destination({ transportable, to }: { transportable: boolean; to?: string }): SetRecord["to"] {
    if (transportable !== (to !== undefined))
      throw invalid("a transportable set is made for one host; give both --transportable and --to HOST");
    if (to === undefined) return undefined;
    const { hosts } = this.services;
    hosts.require(to);
    const { certName } = hosts.all().get(to)!;
    if (certName) return { host: to, certName };
    throw invalid(`host "${to}" has no certificate, which an import needs; add the host with --cert-name`);
  }
}

export function setNotFound(setId: string): RetrolunError {
  return new RetrolunError("SET_NOT_FOUND", `there is no set ${setId}; see "retrolun set list"`);
}
