import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import type { Duplex } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { quote } from "../../protocol/control/text.js";
import { ignore, unlessAborted } from "../../protocol/tasks.js";

const KEPT_OUTPUT_LENGTH = 4096;
/** For the last of the output, when a child that stays behind keeps the pipes open. */
const OUTPUT_GRACE_MS = 50;
/** A process inside a system call may outlast even SIGKILL. */
const KILL_GRACE_MS = 2000;
/**
 * Ends the whole group if descriptor 3 closes without a line, as it does when the daemon dies. A freeze
 * could otherwise take effect after the next start has thawed.
 */
const WATCHED = '(read -r _ <&3 || kill -s KILL 0) >/dev/null 2>&1 & exec "$@" 3<&-';

/** The program ran, and said no. */
export class ProgramFailure extends Error {}

/** A program in a process group of its own, so that its children can be ended with it. */
export class Program {
  output = "";
  /** Resolves to the output, or rejects unless it exits with 0. Children that it leaves behind go on. */
  readonly ended: Promise<string>;
  private errors = "";
  private hasExited = false;
  private readonly child: ChildProcess;

  constructor(words: readonly string[], environment: NodeJS.ProcessEnv = {}) {
    this.child = spawn("/bin/sh", ["-c", WATCHED, "sh", ...words], {
      cwd: "/",
      detached: true,
      env: { ...process.env, ...environment },
      stdio: ["pipe", "pipe", "pipe", "pipe"],
    });
    for (const pipe of this.child.stdio ?? []) pipe?.on("error", ignore);
    this.child.stdout?.setEncoding("utf8").on("data", (text) => {
      this.output = (this.output + text).slice(-KEPT_OUTPUT_LENGTH);
    });
    this.child.stderr?.setEncoding("utf8").on("data", (text) => {
      this.errors = (this.errors + text).slice(-KEPT_OUTPUT_LENGTH);
    });
    this.ended = this.outcome();
    this.ended.catch(ignore);
  }

  /** Sends input, and waits until the program has printed `answer`. */
  async ask(input: string, answer: string, signal: AbortSignal): Promise<void> {
    this.child.stdin?.write(input);
    const printed = new Promise<void>((resolve) => {
      this.child.stdout?.on("data", () => this.output.includes(answer) && resolve());
    });
    const quit = this.ended.then(() => Promise.reject(new ProgramFailure("it ended without an answer")));
    await this.killedOnAbort(Promise.race([printed, quit]), signal);
  }

  /** Ends the input, and waits for the program. */
  finish(signal: AbortSignal): Promise<string> {
    this.child.stdin?.end();
    return this.killedOnAbort(this.ended, signal);
  }

  private async killedOnAbort<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
    try {
      return await unlessAborted(work, signal);
    } finally {
      if (signal.aborted && !this.hasExited && this.child.pid) {
        process.kill(-this.child.pid, "SIGKILL");
        await Promise.race([this.ended.catch(ignore), sleep(KILL_GRACE_MS, undefined, { ref: false })]);
      }
    }
  }

  private async outcome(): Promise<string> {
    const closed = once(this.child, "close").catch(ignore);
    const [code, signal] = await once(this.child, "exit");
    this.hasExited = true;
    (this.child.stdio[3] as Duplex).resume().end("\n");
    await Promise.race([closed, sleep(OUTPUT_GRACE_MS)]);
    if (code === 0) return this.output;
    const said = this.errors.trim().split("\n").slice(-2).join(" ");
    const how = code === null ? `was ended by ${signal}` : `exited with ${code}`;
    throw new ProgramFailure(`it ${how}${said && `, saying ${quote(said)}`}`);
  }
}

export function run(
  words: readonly string[],
  signal: AbortSignal,
  environment?: NodeJS.ProcessEnv,
): Promise<string> {
  return new Program(words, environment).finish(signal);
}
