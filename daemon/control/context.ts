import type { z } from "zod";
import type { Method } from "../../protocol/control/methods/schema.js";
import type { Services } from "../services.js";

/** Who is at the other end of a control connection. */
export interface Caller {
  /** For the log: "local", or a remote host. */
  readonly name: string;
  /** Aborted once no answer can reach the caller, which may be in the middle of a call. */
  readonly gone?: AbortSignal;
  /** Throws to refuse a call. Without it, the caller may do everything. */
  authorize?(method: string, params: unknown): void;
}

/** What lasts as long as one control connection. */
export interface Context {
  readonly caller: Caller;
  /** Runs when the connection has ended and its calls are over; the last hook first. */
  onClose(hook: () => unknown): void;
  notify(method: string, params: object): void;
}

/** The handlers for a group of methods. They get parameters that are validated and converted. */
export type Handlers<Methods extends Record<string, Method>> = {
  readonly [M in keyof Methods]: (
    params: z.output<Methods[M]["params"]>,
    services: Services,
    context: Context,
  ) => z.output<Methods[M]["result"]> | Promise<z.output<Methods[M]["result"]>>;
};
