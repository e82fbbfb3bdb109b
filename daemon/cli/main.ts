import { CommanderError } from "commander";
import { errorCode, errorMessage, RetrolunError } from "../../protocol/errors.js";
import { printLines } from "./output.js";
import { createProgram } from "./program.js";

const FAILURE = 1;
const BAD_USAGE = 2;

export async function main(args: readonly string[]): Promise<void> {
  // A reader such as `head` may leave early, and the daemon outlives the reader of its log.
  process.stderr.on("error", () => {});
  process.stdout.on("error", (error) => {
    if (errorCode(error) !== "EPIPE") fail(error);
  });
  const program = createProgram().hook("preAction", (_, command) => {
    // The daemon takes a moment to load, and SIGHUP must not end it before its own handler is there.
    if (command.name() === "serve") process.on("SIGHUP", () => {});
  });
  await program.parseAsync(args, { from: "user" }).catch(fail);
}

function fail(error: unknown): void {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : BAD_USAGE;
    return;
  }
  printLines([`retrolun: ${errorMessage(error)}`], process.stderr);
  process.exitCode =
    error instanceof RetrolunError && error.reason === "INVALID_PARAMS" ? BAD_USAGE : FAILURE;
}
