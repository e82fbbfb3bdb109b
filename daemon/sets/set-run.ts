import { randomUUID } from "node:crypto";
import { setMaxListeners } from "node:events";
import type { SetPhase } from "../../protocol/control/methods/set.js";
import { formatDuration } from "../../protocol/control/values.js";
import { errorMessage, RetrolunError } from "../../protocol/errors.js";
import { ignore, unlessAborted } from "../../protocol/tasks.js";
import { totalProgress } from "../../providers/copies.js";
import type { Moment } from "../../providers/journal/index.js";
import type { Progress, Provider } from "../../providers/provider.js";
import { withDeadline } from "../deadline.js";
import type { Services } from "../services.js";
import { Freeze } from "../writers/freeze.js";
import type { LunCopy, SetRecord } from "./catalog.js";
import { copyAccess, SetPlan, subjectOf } from "./plan.js";

/**
 * One set, from its start until it is recorded or gone. Every wait ends when the set is aborted, so no
 * provider or writer that hangs can keep writes held or applications frozen.
 */
export class SetRun {
  readonly id = randomUUID();
  readonly plan: SetPlan;
  phase: SetPhase = "open";
  failure: RetrolunError | undefined;
  holdMs: number | undefined;
  private readonly aborted = new AbortController();
  /** Whom the set is waiting for: the culprits, if time runs out. */
  private readonly awaited = new Set<string>();
  /** Another connection may commit while an add is still being answered. */
  private readonly beginnings: Promise<void>[] = [];
  private readonly unhide: (() => void)[] = [];
  /** From the start of the commit, or of an abort before that. */
  private ending: Promise<void> | undefined;

  constructor(
    private readonly services: Services,
    readonly to: SetRecord["to"],
    private readonly onEnd: () => void,
  ) {
    this.plan = new SetPlan(services, this.id);
    setMaxListeners(0, this.aborted.signal);
  }

  /** A snapshot that is refused leaves the set as it was. A provider's failure ends the set. */
  async add(snapshot: string, providerName?: string): Promise<Provider> {
    const { luns, turns, marks } = this.services;
    this.requireOpen();
    const choosing = luns.providers.choose(this.plan.check(snapshot), providerName);
    const provider = await unlessAborted(choosing, this.aborted.signal);
    const { begun } = await turns.run(async () => {
      this.requireOpen();
      const copies = this.plan.add(snapshot, provider);
      // A provider shows its copies before the set is whole.
      this.unhide.push(...copies.map((copy) => marks.overlay(subjectOf(copy), { hidden: true })));
      const requests = copies.map(({ target, name }) => ({ lun: target, name }));
      const begun = this.ask(provider, "begin prepare", () => provider.beginPrepare(this.id, requests));
      this.beginnings.push(begun);
      return { begun };
    });
    await this.orAbort(begun);
    return provider;
  }

  /** Waits for the providers' background work. More volumes may follow. */
  async prepare(): Promise<void> {
    this.requireOpen();
    await this.orAbort(this.askAll("end prepare", (provider) => provider.endPrepare(this.id)));
  }

  progress(): Progress {
    return totalProgress([...this.plan.providers].map((provider) => provider.progress(this.id)));
  }

  commit(): Promise<void> {
    this.requireOpen();
    if (this.plan.members.length === 0)
      throw new RetrolunError("SET_EMPTY", `set ${this.id} has no volume; add one with set.add`);
    this.ending = this.runSteps().then(
      () => this.end("done"),
      async (error) => {
        this.fail(error);
        await this.clearAway();
        throw this.failure;
      },
    );
    return this.ending;
  }

  /** Resolves when the set has ended. One that is being recorded already is finished all the same. */
  async abort(cause: unknown): Promise<void> {
    if (this.phase === "done") return;
    this.fail(cause);
    this.ending ??= this.clearAway();
    await this.ending.catch(ignore);
  }

  private async runSteps(): Promise<void> {
    const { coordinator, turns, store } = this.services;
    const { signal } = this.aborted;
    await Promise.all(this.beginnings);
    await this.step("end prepare", (provider) => provider.endPrepare(this.id));
    const freeze = new Freeze(this.services, this.id, this.plan.members, signal, (name, limitMs) =>
      this.fail(this.overdue("FREEZE_TIMEOUT", `the freeze of writer "${name}"`, limitMs)),
    );
    let started = false;
    // One set at a time, or a writer could be frozen twice and one set's hold could stall another's flush.
    const frozen = coordinator.freezes.run(async () => {
      signal.throwIfAborted();
      started = true;
      return this.whileFrozen(freeze);
    });
    const moment = await unlessAborted(frozen, signal).catch((error) =>
      started ? frozen : Promise.reject(error),
    );
    this.phase = "target LUNs";
    const copies = (await this.askAll(this.phase, (provider) => this.gather(provider))).flat();
    const { sets } = this.services;
    const record = { id: this.id, ...moment, to: this.to, writers: freeze.descriptions() };
    await turns.run(async () => {
      signal.throwIfAborted();
      await store.commit([
        ...sets.add(record, this.plan.members, copies),
        ...copyAccess(this.services, this.to ? copies : []),
      ]);
    });
  }

  private async whileFrozen(freeze: Freeze): Promise<Moment> {
    try {
      this.phase = "writers prepare";
      await freeze.prepare(this.awaited);
      this.phase = "freeze";
      await freeze.freeze(this.awaited);
      await this.step("pre-commit", (provider) => provider.preCommit(this.id));
      const moment = await this.whileHeld();
      await this.step("post-commit", (provider) => provider.postCommit(this.id));
      this.phase = "thaw";
      await freeze.thaw();
      return moment;
    } catch (error) {
      this.fail(error);
      await freeze.thaw().catch(ignore);
      throw error;
    }
  }

  private async whileHeld(): Promise<Moment> {
    const { luns, store, coordinator } = this.services;
    const { holdMs: limitMs } = coordinator.limits;
    const names = this.plan.luns;
    const valves = names.map((lun) => luns.valve(lun));
    const expire = (): void => this.fail(this.overdue("HOLD_TIMEOUT", "the hold on writes", limitMs));
    const timer = setTimeout(expire, limitMs);
    const startMs = performance.now();
    try {
      this.phase = "hold";
      const draining = valves.flatMap((valve, index) => {
        const drained = valve.hold();
        return drained ? this.waitFor(`the writes under way to "${names[index]}"`, drained) : [];
      });
      await Promise.all(draining);
      const moment = { seq: store.status().seq, time: store.now() };
      await this.step("commit", (provider) => provider.commit(this.id));
      // A provider that blocked the event loop has kept the timer from firing.
      if (performance.now() - startMs > limitMs) expire();
      return moment;
    } finally {
      clearTimeout(timer);
      for (const valve of valves) valve.release();
      this.holdMs = performance.now() - startMs;
    }
  }

  private async gather(provider: Provider): Promise<LunCopy[]> {
    const targets = await provider.targetLuns(this.id);
    const planned = this.plan.copies.filter(({ providerId }) => providerId === provider.id);
    return Promise.all(
      planned.map(async (copy) => {
        const found = targets.find(({ lun }) => lun === copy.target);
        if (!found || found.problem) throw new Error(found?.problem ?? `it has no copy of "${copy.target}"`);
        return {
          ...copy,
          information: found.information,
          source: await provider.lunInformation(copy.target),
        };
      }),
    );
  }

  private async step(phase: SetPhase, call: (provider: Provider) => unknown): Promise<void> {
    this.aborted.signal.throwIfAborted();
    this.phase = phase;
    await this.askAll(phase, call);
  }

  private askAll<T>(step: string, call: (provider: Provider) => T): Promise<Awaited<T>[]> {
    return Promise.all(
      [...this.plan.providers].map((provider) => this.ask(provider, step, () => call(provider))),
    );
  }

  private ask<T>(provider: Provider, step: string, call: () => T): Promise<Awaited<T>> {
    const culprit = `provider "${provider.name}"`;
    const answer = (async (): Promise<Awaited<T>> => await call())().catch((cause) => {
      const reason = cause instanceof RetrolunError ? cause.reason : "PROVIDER_FAILED";
      throw new RetrolunError(reason, `${culprit} failed at ${step}: ${errorMessage(cause)}`, { cause });
    });
    return this.waitFor(culprit, answer);
  }

  private waitFor<T>(culprit: string, work: Promise<T>): Promise<T> {
    this.awaited.add(culprit);
    return unlessAborted(work, this.aborted.signal).finally(() => this.awaited.delete(culprit));
  }

  private overdue(reason: string, what: string, limitMs: number): RetrolunError {
    const culprits = [...(this.awaited.size > 0 ? this.awaited : ["the providers"])].join(" and ");
    const message = `${what} reached its limit of ${formatDuration(limitMs)} at ${this.phase}, waiting for ${culprits}`;
    return new RetrolunError(reason, message);
  }

  private async orAbort(work: Promise<unknown>): Promise<void> {
    try {
      await work;
    } catch (error) {
      await this.abort(error);
      throw this.failure ?? error;
    }
  }

  /** The first cause is the one that is reported. */
  private fail(cause: unknown): void {
    const reason = cause instanceof RetrolunError ? cause.reason : "SET_FAILED";
    this.failure ??= new RetrolunError(reason, `${errorMessage(cause)}; no snapshot was made`, { cause });
    this.aborted.abort(this.failure);
  }

  private async clearAway(): Promise<void> {
    const { coordinator, log } = this.services;
    const abort = (provider: Provider): Promise<void> =>
      withDeadline(coordinator.limits.abortMs, async (signal) =>
        unlessAborted(provider.abort(this.id), signal),
      ).catch((error) =>
        log.error(`provider "${provider.name}" cannot abort set ${this.id}: ${errorMessage(error)}`),
      );
    await Promise.all([...this.plan.providers].map(abort));
    log.warn(`set ${this.id} failed: ${this.failure?.message}`);
    this.end("failed");
  }

  private end(phase: "done" | "failed"): void {
    this.phase = phase;
    if (phase === "done") this.failure = undefined;
    for (const unhide of this.unhide) unhide();
    this.onEnd();
  }

  private requireOpen(): void {
    if (this.failure) throw this.failure;
    if (!this.ending) return;
    throw new RetrolunError(
      "SET_FIXED",
      `the commit of set ${this.id} has started, which fixes it; start a new set`,
    );
  }
}
