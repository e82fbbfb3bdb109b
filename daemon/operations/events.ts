import type { DaemonEvent } from "../../protocol/control/methods/operations.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { Context } from "../control/context.js";
import type { LogLine } from "../log.js";

/** Each may leave 16 MiB unread before its connection is dropped. */
const MAX_SUBSCRIBERS = 16;

/** Events are the log's lines, so that nothing can be in one and missing from the other. */
export function eventOf({ time, level, msg, type, err, ...details }: LogLine): DaemonEvent {
  const cause = (err as { message?: string } | undefined)?.message;
  const common = { time, level: level as DaemonEvent["level"], message: cause ? `${msg}: ${cause}` : msg };
  if (type === "change") return { ...common, type, method: msg.split(" ")[0], details };
  if (type === "refusal") return { ...common, type, details };
  return { ...common, type: "connection" in details ? "connection" : "notice", details };
}

export class Events {
  private readonly subscribers = new Map<Context, readonly string[] | undefined>();

  /** Asking again on one connection only changes its types. */
  subscribe(context: Context, types?: readonly string[]): void {
    if (!this.subscribers.has(context)) {
      if (this.subscribers.size >= MAX_SUBSCRIBERS) {
        throw new RetrolunError(
          "LIMIT_EXCEEDED",
          `events have ${MAX_SUBSCRIBERS} subscribers already; end one`,
        );
      }
      context.onClose(() => this.subscribers.delete(context));
    }
    this.subscribers.set(context, types);
  }

  publish(event: DaemonEvent): void {
    for (const [context, types] of this.subscribers) {
      if (!types || types.includes(event.type)) context.notify("event", event);
    }
  }
}
