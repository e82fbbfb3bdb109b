import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { createInterface } from "node:readline";

interface Reply {
  readonly id?: number;
  readonly result?: unknown;
  readonly error?: { readonly message: string; readonly code: number; readonly data?: unknown };
}

/** Plain JSON-RPC lines. It shares no code with the package's client, so it sees what a user's script sees. */
export class JsonRpcConnection {
  private readonly waiting = new Map<number | undefined, (reply: Reply | Error) => void>();
  private lastId = 0;

  private constructor(private readonly socket: Socket) {
    const lines = createInterface({ input: socket });
    lines.on("line", (line) => {
      const reply: Reply = JSON.parse(line);
      this.waiting.get(reply.id)?.(reply);
      this.waiting.delete(reply.id);
    });
    const failAll = (error: Error): void => {
      for (const settle of this.waiting.values()) settle(error);
    };
    lines.on("error", failAll);
    socket.on("close", () => failAll(new Error("the control connection closed")));
  }

  static async open(socketPath: string): Promise<JsonRpcConnection> {
    const socket = connect(socketPath);
    await once(socket, "connect");
    return new JsonRpcConnection(socket);
  }

  /** The result. An error reply rejects with its `message`, `code` and `data`. */
  call<Result = Record<string, unknown>>(method: string, params: object = {}): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (this.socket.destroyed) throw new Error("the control connection is closed");
      const id = ++this.lastId;
      this.waiting.set(id, (reply) => {
        if (reply instanceof Error) reject(reply);
        else if (reply.error) reject(Object.assign(new Error(), reply.error));
        else resolve(reply.result as Result);
      });
      this.socket.write(`${JSON.stringify({ jsonrpc: "2.0", id, method, params })}\n`);
    });
  }

  close(): void {
    this.socket.destroy();
  }
}
