import type { Duplex } from "node:stream";
import { errorMessage, RetrolunError } from "../errors.js";
import { readLines } from "./lines.js";

export const MAX_REQUEST_BYTES = 1024 * 1024;
const MAX_CALLS_UNDER_WAY = 64;
/** A client that leaves this much unread is sent no more notifications, but dropped. */
const MAX_UNREAD_BYTES = 16 * 1024 * 1024;
const CLOSE_GRACE_MS = 1000;

const APPLICATION_ERROR = -32000;
const ERROR_CODES: Readonly<Record<string, number>> = {
  PARSE_ERROR: -32700,
  INVALID_REQUEST: -32600,
  MESSAGE_TOO_LARGE: -32600,
  METHOD_NOT_FOUND: -32601,
  INVALID_PARAMS: -32602,
  INTERNAL: -32603,
};

type Id = string | number | null;

export interface Callee {
  call(method: string, params: unknown): Promise<unknown>;
  /** Runs after the last call, and before a client that stopped sending sees the connection end. */
  close(): Promise<void>;
}

const decoder = new TextDecoder("utf-8", { fatal: true });

export function failureReply(id: Id, error: unknown): object {
  const reason = error instanceof RetrolunError ? error.reason : "INTERNAL";
  const code = ERROR_CODES[reason] ?? APPLICATION_ERROR;
  return { jsonrpc: "2.0", id, error: { code, message: errorMessage(error), data: { reason } } };
}

/** The server's side of one JSON-RPC 2.0 connection, with one message a line. */
export class RpcSession {
  private readonly underWay = new Set<Promise<void>>();
  private stopped = false;

  constructor(private readonly socket: Duplex) {
    socket.on("error", () => socket.destroy());
  }

  /** Resolves when the client has finished and every call has ended. */
  async serve(callee: Callee): Promise<void> {
    try {
      for await (const line of readLines(this.socket, MAX_REQUEST_BYTES)) {
        while (this.underWay.size >= MAX_CALLS_UNDER_WAY) await Promise.race(this.underWay);
        if (this.socket.writableNeedDrain) await this.drained();
        if (this.stopped) break;
        const answer: Promise<void> = this.answerLine(line, callee).then((reply) => {
          this.underWay.delete(answer);
          if (reply) this.send(reply);
        });
        this.underWay.add(answer);
      }
    } catch (error) {
      if (error instanceof RetrolunError) this.send(failureReply(null, error));
    }
    await Promise.all(this.underWay);
    await callee.close();
    this.hangUp();
  }

  notify(method: string, params: object): void {
    if (this.socket.writableLength > MAX_UNREAD_BYTES) this.socket.destroy();
    else this.send({ jsonrpc: "2.0", method, params });
  }

  /** Takes no more calls, answers those under way, and hangs up. */
  async shutDown(): Promise<void> {
    this.stopped = true;
    await Promise.all(this.underWay);
    this.hangUp();
  }

  private hangUp(): void {
    if (this.socket.writable) this.socket.end(() => this.socket.destroy());
    // A client that reads nothing must not hold up the server's exit.
    if (this.stopped) setTimeout(() => this.socket.destroy(), CLOSE_GRACE_MS).unref();
  }

  private async answerLine(line: Buffer, callee: Callee): Promise<object | undefined> {
    let message: unknown;
    try {
      const text = decoder.decode(line);
      if (text.trim() === "") return undefined;
      message = JSON.parse(text, refuseProtoKey);
    } catch (error) {
      const problem = `a message must be one line of JSON in UTF-8: ${errorMessage(error)}`;
      return failureReply(null, new RetrolunError("PARSE_ERROR", problem));
    }
    if (!Array.isArray(message)) return answerRequest(message, callee);
    if (message.length === 0 || message.length > MAX_CALLS_UNDER_WAY) {
      return badRequest(null, `a batch has 1 to ${MAX_CALLS_UNDER_WAY} requests`);
    }
    const replies: object[] = [];
    for (const request of message) {
      const reply = await answerRequest(request, callee);
      if (reply) replies.push(reply);
    }
    return replies.length > 0 ? replies : undefined;
  }

  private send(message: object): void {
    if (this.socket.writable) this.socket.write(`${JSON.stringify(message)}\n`);
  }

  private drained(): Promise<void> {
    return new Promise((resolve) => {
      const done = (): void => {
        this.socket.off("drain", done).off("close", done);
        resolve();
      };
      this.socket.on("drain", done).on("close", done);
    });
  }
}

/** Validation would drop this key without a word, and so widen a search. */
function refuseProtoKey(key: string, value: unknown): unknown {
  if (key === "__proto__") throw new SyntaxError('"__proto__" cannot be a key');
  return value;
}

function badRequest(id: Id, message: string): object {
  return failureReply(id, new RetrolunError("INVALID_REQUEST", message));
}

async function answerRequest(request: unknown, callee: Callee): Promise<object | undefined> {
  const { jsonrpc, id, method, params } = Object(request) as Record<string, unknown>;
  if (id != null && typeof id !== "string" && typeof id !== "number") {
    return badRequest(null, '"id" must be a string or a number');
  }
  if (jsonrpc !== "2.0" || typeof method !== "string") {
    return badRequest(id ?? null, 'a request looks like {"jsonrpc":"2.0","id":1,"method":"status"}');
  }
  const reply = await callee.call(method, params ?? {}).then(
    (result) => ({ jsonrpc, id, result }),
    (error) => failureReply(id ?? null, error),
  );
  return id === undefined ? undefined : reply;
}
