import type { Attributes } from "../../protocol/control/points.js";
import { errorMessage, RetrolunError } from "../../protocol/errors.js";
import type { WriterDescription } from "../../protocol/images/components/index.js";
import { withDeadline } from "../deadline.js";
import type { Services } from "../services.js";
import { fullName, type Member } from "../sets/catalog.js";
import { type Participant, THAW_MS } from "./writers.js";

/** The writers of one set, taken through prepare, freeze and thaw. */
export class Freeze {
  private participants: Participant[] = [];
  /** Those that are owed a thaw, in the order of their freezes. */
  private readonly owed: Participant[] = [];
  private readonly timers: NodeJS.Timeout[] = [];
  private readonly metadata = new Map<string, Attributes>();
  private readonly snapshots: string[];
  private thawing: Promise<void> | undefined;

  /** `onOverdue` must abort the signal. */
  constructor(
    private readonly services: Services,
    private readonly setId: string,
    private readonly members: readonly Member[],
    private readonly signal: AbortSignal,
    private readonly onOverdue: (writer: string, limitMs: number) => void,
  ) {
    this.snapshots = members.map(fullName);
  }

  /** `awaited` has the writer that is being waited for. */
  async prepare(awaited: Set<string>): Promise<void> {
    this.participants = this.services.writers.involved(this.members.map(({ target }) => target));
    for (const participant of this.participants.filter(({ writer }) => writer.prepare)) {
      const timer = this.startTimer(participant);
      await this.call(participant, "prepare", awaited).finally(() => clearTimeout(timer));
    }
  }

  /** Each writer's time runs from its own freeze until the thaw. */
  async freeze(awaited: Set<string>): Promise<void> {
    await this.services.writers.owe(this.setId, this.snapshots, this.participants);
    for (const participant of this.participants) {
      this.signal.throwIfAborted();
      this.timers.push(this.startTimer(participant));
      this.owed.push(participant);
      await this.call(participant, "freeze", awaited);
    }
  }

  /** Thaws all, once, whichever of them fail. */
  thaw(): Promise<void> {
    this.thawing ??= this.thawAll();
    return this.thawing;
  }

  descriptions(): WriterDescription[] {
    return this.participants.map(({ name }) => ({
      name,
      metadata: Object.entries(this.metadata.get(name) ?? {}).map(([key, value]) => ({ key, value })),
    }));
  }

  private async thawAll(): Promise<void> {
    const { setId, snapshots } = this;
    const { writers, log } = this.services;
    for (const timer of this.timers) clearTimeout(timer);
    const failures = new Map<Participant, RetrolunError>();
    for (const participant of this.owed.toReversed()) {
      await withDeadline(THAW_MS, (signal) => participant.writer.thaw({ setId, snapshots, signal })).catch(
        (cause) => {
          failures.set(participant, blame(participant, "thaw", cause));
          log.error(`${failures.get(participant)!.message}; check that it is not left frozen`);
        },
      );
    }
    // A note that stays only causes a needless thaw at the next start.
    await writers
      .owe(setId, snapshots, [...failures.keys()].reverse())
      .catch((error) => log.warn(errorMessage(error)));
    for (const failure of failures.values()) throw failure;
  }

  private startTimer({ name, timeoutMs }: Participant): NodeJS.Timeout {
    return setTimeout(() => this.onOverdue(name, timeoutMs), timeoutMs);
  }

  private async call(
    participant: Participant,
    step: "prepare" | "freeze",
    awaited: Set<string>,
  ): Promise<void> {
    const { name, writer } = participant;
    const { setId, snapshots, signal } = this;
    signal.throwIfAborted();
    awaited.add(`writer "${name}"`);
    try {
      const added = await writer[step]!({ setId, snapshots, signal });
      this.metadata.set(name, { ...this.metadata.get(name), ...added });
    } catch (cause) {
      throw blame(participant, step, cause);
    } finally {
      awaited.delete(`writer "${name}"`);
    }
  }
}

function blame({ name }: Participant, step: string, cause: unknown): RetrolunError {
  const isVeto = cause instanceof RetrolunError && cause.reason === "WRITER_VETO";
  const message = `writer "${name}" ${isVeto ? "vetoed" : "failed at"} ${step}: ${errorMessage(cause)}`;
  return new RetrolunError(isVeto ? "WRITER_VETO" : "WRITER_FAILED", message, { cause });
}
