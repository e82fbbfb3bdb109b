import { type Command, InvalidArgumentError } from "commander";
import { ControlClient } from "../../protocol/control/client.js";
import type { MethodName, Params, Result } from "../../protocol/control/methods/index.js";
import { formatPoint, parsePoint } from "../../protocol/control/points.js";
import { shellWord, visible } from "../../protocol/control/text.js";
import { isRelativeTime } from "../../protocol/control/time.js";
import { errorMessage, RetrolunError } from "../../protocol/errors.js";
import { printLines } from "./output.js";

interface GlobalOptions {
  data?: string;
  json?: boolean;
  yes?: boolean;
}

/** Adds a command. `usage` is its name and arguments; each example is what follows "retrolun". */
export function define(parent: Command, usage: string, description: string, ...examples: string[]): Command {
  const lines = examples.map((example) => `  retrolun ${example}`);
  return parent
    .command(usage)
    .description(description)
    .addHelpText("after", `\nExamples:\n${lines.join("\n")}`);
}

export function globalOptions(command: Command): GlobalOptions {
  return command.optsWithGlobals();
}

/** Makes an argument parser of a function that throws, so that its failure counts as bad usage. */
export function checked<T>(parse: (text: string) => T): (text: string) => T {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw new InvalidArgumentError(errorMessage(error));
    }
  };
}

/** For an option that may be given many times. */
export function repeated<T>(parse: (text: string) => T): (text: string, earlier?: T[]) => T[] {
  return (text, earlier = []) => [...earlier, checked(parse)(text)];
}

export function wholeNumber(text: string): number {
  if (/^\d{1,15}$/.test(text)) return Number(text);
  throw new InvalidArgumentError("it must be a whole number");
}

/** A local time means the user's zone, which need not be the daemon's. Relative times are left to the daemon. */
export function pointArgument(text: string): string {
  const point = parsePoint(text, Date.now());
  const isAbsolute = point.selector.kind === "time" && !isRelativeTime(text.slice(text.indexOf(":") + 1));
  return isAbsolute ? formatPoint(point) : text;
}

/** A command line for the user to run against the same daemon. */
export function suggestion(command: Command, ...words: string[]): string {
  const { data } = globalOptions(command);
  return ["retrolun", ...words, ...(data === undefined ? [] : ["--data", data])].map(shellWord).join(" ");
}

export async function withClient<T>(
  command: Command,
  task: (client: ControlClient) => Promise<T>,
): Promise<T> {
  const client = await ControlClient.connect({ data: globalOptions(command).data });
  try {
    return await task(client);
  } finally {
    await client.close();
  }
}

/** Prints a result: as JSON if that was asked for, else as `render` words it. */
export function show<T>(command: Command, result: T, render: (result: T) => string | string[]): void {
  if (globalOptions(command).json) process.stdout.write(`${visible(JSON.stringify(result))}\n`);
  else printLines([render(result)].flat());
}

/** The whole of most commands: one call, and its result printed. */
export async function callAndShow<M extends MethodName>(
  command: Command,
  method: M,
  params: Params<M>,
  render: (result: Result<M>) => string | string[],
): Promise<void> {
  try {
    const result = await withClient(command, (client) => client.call<MethodName>(method, params));
    show(command, result as Result<M>, render);
  } catch (error) {
    // Bad usage is bad usage without a daemon too. Only then are the schemas worth loading.
    if (error instanceof RetrolunError && error.reason === "DAEMON_NOT_RUNNING") {
      (await import("../../protocol/control/methods/index.js")).parseParams(method, params);
    }
    throw error;
  }
}

/** Asks only a terminal, and not with `--yes`. Throws unless the answer is yes. */
export async function confirm(command: Command, question: string): Promise<void> {
  if (globalOptions(command).yes || !process.stdin.isTTY || !process.stderr.isTTY) return;
  const { createInterface } = await import("node:readline");
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  const answer = await new Promise<string>((resolve) => {
    terminal.on("close", () => resolve("")).question(`${visible(question)} [y/N] `, resolve);
  });
  terminal.close();
  if (!/^y(es)?$/i.test(answer.trim()))
    throw new RetrolunError("CANCELLED", "cancelled; nothing was changed");
}

/** Resolves to the name of the first signal that asks the process to stop. Later ones are ignored. */
export function stopSignal(): Promise<string> {
  return new Promise((resolve) => {
    for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, () => resolve(signal));
  });
}
