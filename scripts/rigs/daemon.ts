import { join } from "node:path";
import { execa } from "execa";
import { JsonRpcConnection } from "./json-rpc.js";
import { RETROLUN_BIN } from "./project.js";
import { type Exit, Service } from "./service.js";
import { accepts, unixUri } from "./sockets.js";

export interface DaemonOptions {
  readonly directory: string;
  /** What follows `serve --data DIR`. */
  readonly args?: readonly string[];
  readonly env?: Readonly<Record<string, string>>;
  /** The `retrolun` command, if not the checkout's. */
  readonly bin?: string;
}

export interface CommandResult {
  readonly exitCode?: number;
  readonly stdout: string;
  readonly stderr: string;
}

/** The built daemon as a process, driven from outside. */
export class Daemon {
  readonly directory: string;
  readonly nbdSocket: string;
  readonly controlSocket: string;
  private readonly bin: string;
  private args: readonly string[];
  private latest?: Service;

  constructor(private readonly options: DaemonOptions) {
    this.directory = options.directory;
    this.nbdSocket = join(this.directory, "nbd.sock");
    this.controlSocket = join(this.directory, "control.sock");
    this.bin = options.bin ?? RETROLUN_BIN;
    this.args = options.args ?? [];
  }

  /** The latest process: its `pid`, `output` and `exited`. */
  get service(): Service {
    if (!this.latest) throw new Error("the daemon was never started");
    return this.latest;
  }

  /** Resolves once it is ready. Without `args`, it takes those of the last start. */
  async start(args: readonly string[] = this.args): Promise<void> {
    if (this.latest?.running) throw new Error("the daemon is already running");
    this.args = args;
    this.latest = new Service(process.execPath, [this.bin, "serve", "--data", this.directory, ...args], {
      env: { ...process.env, ...this.options.env },
    });
    await this.latest.until("it was ready", () => accepts({ path: this.controlSocket }));
  }

  stop(): Promise<Exit> {
    return this.service.stop();
  }

  kill(): Promise<Exit> {
    return this.service.kill();
  }

  /** A clean stop, which must exit 0, and a start. */
  async restart(args?: readonly string[]): Promise<void> {
    const { code, signal } = await this.stop();
    if (code !== 0) throw new Error(`the daemon ended with ${signal ?? code}:\n${this.service.output}`);
    await this.start(args);
  }

  uri(point: string): string {
    return unixUri(this.nbdSocket, point);
  }

  /** Runs a command against this daemon, whatever its exit code. */
  async tryCli(...args: string[]): Promise<CommandResult> {
    const env = { ...this.options.env, RETROLUN_DATA: this.directory };
    return await execa(process.execPath, [this.bin, ...args], { env, stdin: "ignore", reject: false });
  }

  /** The standard output of a command that must succeed. */
  async cli(...args: string[]): Promise<string> {
    const { exitCode, stdout, stderr } = await this.tryCli(...args);
    if (exitCode !== 0) throw new Error(`retrolun ${args.join(" ")} exited ${exitCode}: ${stderr}${stdout}`);
    return stdout;
  }

  /** What a command prints with `--json`. */
  async json<Result = Record<string, unknown>>(...args: string[]): Promise<Result> {
    return JSON.parse(await this.cli(...args, "--json"));
  }

  connect(): Promise<JsonRpcConnection> {
    return JsonRpcConnection.open(this.controlSocket);
  }

  /** One call, on a connection of its own. */
  async call<Result = Record<string, unknown>>(method: string, params?: object): Promise<Result> {
    const connection = await this.connect();
    return connection.call<Result>(method, params).finally(() => connection.close());
  }
}
