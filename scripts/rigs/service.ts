import {
  type ChildProcessWithoutNullStreams,
  type SpawnOptionsWithoutStdio,
  spawn,
} from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";

const KEPT_OUTPUT_CHARACTERS = 256 * 1024;
const POLL_MS = 10;
const WAIT_MS = 60_000;
const STOP_MS = 30_000;

export interface Exit {
  readonly code: number | null;
  readonly signal: NodeJS.Signals | null;
}

const running = new Set<Service>();
process.on("exit", () => {
  for (const service of running) service.signal("SIGKILL");
});

/** A process in the background, with its latest output. It is killed when its parent exits. */
export class Service {
  /** Standard output and standard error together. */
  output = "";
  readonly exited: Promise<Exit>;
  private readonly child: ChildProcessWithoutNullStreams;

  constructor(
    private readonly program: string,
    args: readonly string[],
    options: SpawnOptionsWithoutStdio = {},
  ) {
    this.child = spawn(program, args, options);
    running.add(this);
    const keep = (text: string): void => {
      this.output = (this.output + text).slice(-KEPT_OUTPUT_CHARACTERS);
    };
    for (const stream of [this.child.stdout, this.child.stderr]) stream.setEncoding("utf8").on("data", keep);
    for (const source of [this.child, this.child.stdin]) source.on("error", (error) => keep(`${error}\n`));
    this.exited = new Promise((resolve) => {
      this.child.on("close", (code, signal) => {
        running.delete(this);
        resolve({ code, signal });
      });
    });
  }

  static async killAll(): Promise<void> {
    await Promise.all([...running].map((service) => service.kill()));
  }

  get pid(): number {
    if (this.child.pid === undefined) throw new Error(`${this.program} did not start: ${this.output}`);
    return this.child.pid;
  }

  get running(): boolean {
    return running.has(this);
  }

  /** Writes to its standard input. */
  send(text: string): void {
    this.child.stdin.write(text);
  }

  signal(signal: NodeJS.Signals): void {
    this.child.kill(signal);
  }

  /** Polls `condition`. If the process ends first, or time runs out, the error carries its output. */
  async until(what: string, condition: () => boolean | Promise<boolean>, timeoutMs = WAIT_MS): Promise<void> {
    const deadline = performance.now() + timeoutMs;
    for (;;) {
      const wasRunning = this.running;
      if (await condition()) return;
      if (!wasRunning) throw new Error(`${this.program} ended before ${what}:\n${this.output}`);
      if (performance.now() > deadline) {
        throw new Error(`${this.program}: ${timeoutMs} ms passed before ${what}:\n${this.output}`);
      }
      await sleep(POLL_MS);
    }
  }

  /** SIGTERM, then SIGKILL if that does not end it. */
  stop(): Promise<Exit> {
    this.signal("SIGTERM");
    const timer = setTimeout(() => this.signal("SIGKILL"), STOP_MS);
    return this.exited.finally(() => clearTimeout(timer));
  }

  kill(): Promise<Exit> {
    this.signal("SIGKILL");
    return this.exited;
  }
}
