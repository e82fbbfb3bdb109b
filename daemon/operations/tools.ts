import { execFile } from "node:child_process";
import { delimiter } from "node:path";
import { RetrolunError } from "../../protocol/errors.js";

const TIMEOUT_MS = 120_000;

/** Runs a program of the system, without a shell, and gives its standard output. */
export function runTool(
  program: string,
  args: readonly string[],
  env: NodeJS.ProcessEnv = {},
): Promise<string> {
  // The path of `su` and of cron jobs lacks these.
  const PATH = [process.env.PATH || "/usr/bin", "/usr/sbin", "/sbin"].join(delimiter);
  return new Promise((resolve, reject) => {
    const options = { env: { ...process.env, PATH, ...env }, timeout: TIMEOUT_MS };
    execFile(program, args, options, (error, stdout, stderr) => {
      if (!error) resolve(stdout);
      else if (error.code === "ENOENT") {
        reject(
          new RetrolunError(
            "TOOL_MISSING",
            `this needs the program ${program}; install it, or add it to PATH`,
          ),
        );
      } else {
        const said = (stderr.trim() || stdout.trim() || error.message).replace(/\s*\n\s*/g, "; ");
        reject(new RetrolunError("TOOL_FAILED", `${program} failed: ${said}`, { cause: error }));
      }
    });
  });
}
