import { once } from "node:events";
import { connect } from "node:net";
import type { Duplex } from "node:stream";
import { errorCode, errorMessage, RetrolunError } from "../errors.js";
import { readLines } from "./lines.js";
import { dataDirectory, socketPath } from "./location.js";
import type { MethodName, Params, Result } from "./methods/index.js";
import { MAX_REQUEST_BYTES } from "./rpc-session.js";
import { shellWord } from "./text.js";

const MAX_REPLY_BYTES = 256 * 1024 * 1024;

interface Incoming {
  id?: number | null;
  method?: string;
  params?: unknown;
  result?: unknown;
  error?: { message: string; data?: { reason?: string } };
}

type Listener = (method: string, params: unknown) => void;
type Arguments<M extends MethodName> = Record<never, never> extends Params<M> ? [Params<M>?] : [Params<M>];

/** A connection to a daemon's control socket. A failed call rejects with a `RetrolunError`. */
export class ControlClient {
  /** Resolves when the connection has ended, from either side. */
  readonly closed: Promise<void>;
  private readonly pending = new Map<
    number,
    { resolve(result: unknown): void; reject(error: Error): void }
  >();
  private readonly listeners = new Set<Listener>();
  private lastId = 0;
  private ended: RetrolunError | undefined;

  /** Over a stream that is already connected. */
  constructor(private readonly socket: Duplex) {
    socket.on("error", () => socket.destroy());
    this.closed = this.receive();
  }

  /** Finds the daemon as the commands do: by `data`, else `RETROLUN_DATA`, else the conventional place. */
  static async connect(options: { data?: string } = {}): Promise<ControlClient> {
    const directory = dataDirectory(options.data);
    const socket = connect({ path: socketPath(directory, "control") });
    await once(socket, "connect").catch((cause) => {
      throw unreachable(directory, cause);
    });
    return new ControlClient(socket);
  }

  async call<M extends MethodName>(method: M, ...[params]: Arguments<M>): Promise<Result<M>> {
    if (this.ended) throw this.ended;
    const id = ++this.lastId;
    const line = JSON.stringify({ jsonrpc: "2.0", id, method, params });
    if (Buffer.byteLength(line) > MAX_REQUEST_BYTES) {
      throw new RetrolunError("MESSAGE_TOO_LARGE", "a request has at most 1 MiB; send less at once");
    }
    return new Promise((resolve, reject) => {
      this.pending.set(id, { resolve, reject });
      this.socket.write(`${line}\n`);
    });
  }

  /** Returns a function that removes the listener. */
  onNotification(listener: Listener): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  /** Calls under way are still answered. When it resolves, the daemon has seen the connection end. */
  close(): Promise<void> {
    this.ended ??= new RetrolunError("CONNECTION_CLOSED", "this control connection is closed; connect again");
    this.socket.end();
    return this.closed;
  }

  private async receive(): Promise<void> {
    let failure = new RetrolunError(
      "CONNECTION_CLOSED",
      "the daemon closed the connection before it answered; see its log, and check whether the change was made",
    );
    try {
      for await (const line of readLines(this.socket, MAX_REPLY_BYTES)) this.take(JSON.parse(`${line}`));
    } catch (error) {
      if (error instanceof RetrolunError) failure = error;
    }
    this.ended ??= failure;
    this.socket.destroy();
    for (const { reject } of this.pending.values()) reject(failure);
    this.pending.clear();
  }

  private take({ id, method, params, result, error }: Incoming): void {
    if (method !== undefined) {
      for (const listener of this.listeners) queueMicrotask(() => listener(method, params));
      return;
    }
    const failure = error && new RetrolunError(error.data?.reason ?? "INTERNAL", error.message);
    // An error without an id cannot be matched to its call, so it ends them all.
    if (id == null) throw failure;
    const call = this.pending.get(id);
    this.pending.delete(id);
    if (failure) call?.reject(failure);
    else call?.resolve(result);
  }
}

function unreachable(directory: string, cause: unknown): RetrolunError {
  const code = errorCode(cause);
  if (code === "EACCES") {
    const message = `the daemon in ${directory} is closed to this user; run the command as its owner`;
    return new RetrolunError("PERMISSION_DENIED", message, { cause });
  }
  const message =
    code === "ENOENT" || code === "ECONNREFUSED"
      ? `no daemon is running in ${directory}; start one with "retrolun serve --data ${shellWord(directory)}" or, if it is the service, "systemctl start retrolun", or name another with --data`
      : `cannot reach a daemon in ${directory} (${errorMessage(cause)}); check --data`;
  return new RetrolunError("DAEMON_NOT_RUNNING", message, { cause });
}
