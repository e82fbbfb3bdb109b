import { type MethodName, methods, parseParams } from "../../protocol/control/methods/index.js";
import { quote } from "../../protocol/control/text.js";
import { errorMessage, RetrolunError } from "../../protocol/errors.js";
import { ignore } from "../../protocol/tasks.js";
import { handlers } from "../handlers/index.js";
import type { Services } from "../services.js";
import type { Caller, Context } from "./context.js";

const MAX_CLOSE_HOOKS = 10_000;

type Handler = (params: unknown, services: Services, context: Context) => unknown;

/** One caller's calls, whatever carries them: validates, orders, runs and logs each. */
export class Session implements Context {
  private readonly closeHooks: (() => unknown)[] = [];
  // A script may send many lines without waiting, and each must see what the lines before it did.
  private changes: Promise<unknown> = Promise.resolve();
  private changesAndAppends: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly services: Services,
    readonly caller: Caller,
    readonly notify: Context["notify"] = ignore,
  ) {}

  onClose(hook: () => unknown): void {
    if (this.closeHooks.length >= MAX_CLOSE_HOOKS) {
      const message = `one control connection can hold at most ${MAX_CLOSE_HOOKS} things; use another`;
      throw new RetrolunError("LIMIT_EXCEEDED", message);
    }
    this.closeHooks.push(hook);
  }

  async call(name: string, given: unknown): Promise<unknown> {
    if (!Object.hasOwn(methods, name)) {
      const message = `there is no method ${quote(name)}; the methods are ${Object.keys(methods).join(", ")}`;
      throw new RetrolunError("METHOD_NOT_FOUND", message);
    }
    const { effect, atOnce } = methods[name as MethodName];
    const params = parseParams(name as MethodName, given);
    this.caller.authorize?.(name, params);

    const run = (): Promise<unknown> => this.run(name as MethodName, params, given);
    if (atOnce) return run();
    const earlier = effect === "append" ? this.changes : this.changesAndAppends;
    const result = earlier.then(effect === "change" ? () => this.services.turns.run(run) : run);
    if (effect === "change" || effect === "append") {
      this.changesAndAppends = Promise.allSettled([this.changesAndAppends, result]).then(ignore);
    }
    if (effect === "change") this.changes = this.changesAndAppends;
    return result;
  }

  async close(): Promise<void> {
    for (const hook of this.closeHooks.splice(0).reverse()) {
      try {
        await hook();
      } catch (error) {
        this.services.log.error(`cannot clear up after a control connection: ${errorMessage(error)}`);
      }
    }
  }

  private async run(name: MethodName, params: unknown, given: unknown): Promise<unknown> {
    const { log } = this.services;
    const isLogged = methods[name].effect !== "read";
    const fields = { type: "change", params: given, caller: this.caller.name };
    try {
      const result = await (handlers[name] as Handler)(params, this.services, this);
      if (isLogged)
        log.info({ ...fields, holdMs: (result as { holdMs?: number } | undefined)?.holdMs }, name);
      return result;
    } catch (error) {
      if (!(error instanceof RetrolunError)) log.error({ ...fields, err: error }, `${name} failed`);
      else if (isLogged) log.warn(fields, `${name} failed: ${error.message}`);
      throw error;
    }
  }
}
