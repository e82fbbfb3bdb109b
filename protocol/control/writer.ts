import { errorMessage } from "../errors.js";
import { ControlClient } from "./client.js";
import type { Attributes } from "./points.js";

const MAX_VETO_LENGTH = 1024;

/** The parameters of a `writer.event` notification. */
export interface WriterEvent {
  readonly writer: string;
  readonly event: "prepare" | "freeze" | "thaw";
  /** For `writer.reply`. */
  readonly eventId: string;
  readonly setId: string;
  /** Like `db@nightly`. */
  readonly snapshots: readonly string[];
}

/** Throwing vetoes the set. `addMetadata` puts text into the set's document; it has no effect in `thaw`. */
export type WriterStep = (event: WriterEvent, addMetadata: (metadata: Attributes) => void) => unknown;

export interface WriterOptions {
  /** The daemon's directory, found as the commands find it if left out. */
  readonly data?: string;
  readonly name: string;
  /** The LUNs and volumes that hold the application's data. */
  readonly for: readonly string[];
  /** How long it can stay frozen, in seconds or like `5s`. At most, and by default, 60 s. */
  readonly timeout?: number | string;
  /** Slow work before any writer freezes. The set may fail without a further call. */
  readonly prepare?: WriterStep;
  /** Stops writing, and flushes. */
  readonly freeze: WriterStep;
  /** Follows every `freeze` once: also one that threw, and also if the daemon dies. */
  readonly thaw: WriterStep;
}

export interface WriterHandle {
  /** Resolves when the registration has ended, as it does with the daemon, and the application is thawed. */
  readonly closed: Promise<void>;
  close(): Promise<void>;
}

/** Makes this application a writer, over a control connection of its own. Its steps never overlap. */
export async function registerWriter(options: WriterOptions): Promise<WriterHandle> {
  const { data, name, timeout } = options;
  const client = await ControlClient.connect({ data });
  let steps: Promise<unknown> = Promise.resolve();
  let frozenBy: WriterEvent | undefined;

  const answer = async (event: WriterEvent): Promise<void> => {
    const { eventId } = event;
    const metadata = {};
    if (event.event !== "prepare") frozenBy = event.event === "freeze" ? event : undefined;
    try {
      await options[event.event]?.(event, (added) => Object.assign(metadata, added));
      await client.call("writer.reply", { eventId, metadata });
    } catch (error) {
      const veto = errorMessage(error).slice(0, MAX_VETO_LENGTH);
      await client.call("writer.reply", { eventId, veto }).catch(() => {});
    }
  };
  client.onNotification((method, params) => {
    if (method === "writer.event") steps = steps.then(() => answer(params as WriterEvent));
  });
  const closed = client.closed
    .then(() => steps)
    .then(() => frozenBy && answer({ ...frozenBy, event: "thaw" }));
  const close = (): Promise<void> => client.close().then(() => closed);

  await client.call("writer.register", { name, for: [...options.for], timeout }).catch(async (error) => {
    await close();
    throw error;
  });
  return { closed, close };
}
