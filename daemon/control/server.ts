import { once } from "node:events";
import { createServer } from "node:net";
import type { Duplex } from "node:stream";
import { failureReply, RpcSession } from "../../protocol/control/rpc-session.js";
import { RetrolunError } from "../../protocol/errors.js";
import { ignore } from "../../protocol/tasks.js";
import { LOCAL } from "../access/hosts.js";
import type { Services } from "../services.js";
import type { Caller } from "./context.js";
import { Session } from "./session.js";

const MAX_CONNECTIONS = 512;
const REFUSAL_GRACE_MS = 1000;
const PROBE_INTERVAL_MS = 200;

/** Serves JSON-RPC on the control socket, and on any other stream that is handed to `accept`. */
export class ControlServer {
  private readonly listener = createServer({ allowHalfOpen: true }, (socket) =>
    this.accept(socket, { name: LOCAL }),
  );
  private readonly connections = new Map<RpcSession, Promise<void>>();

  constructor(private readonly services: Services) {}

  async listen(path: string): Promise<void> {
    await once(this.listener.listen({ path }), "listening");
    this.listener.on("error", (error) =>
      this.services.log.error(`the control socket failed: ${error.message}`),
    );
  }

  /** The stream must allow half-open use, so that a client can stop sending and still be answered. */
  accept(socket: Duplex, caller: Caller): void {
    if (this.connections.size >= MAX_CONNECTIONS) {
      const message = `the daemon has ${MAX_CONNECTIONS} control connections already; close some`;
      const refusal = failureReply(null, new RetrolunError("LIMIT_EXCEEDED", message));
      socket
        .on("error", ignore)
        .resume()
        .end(`${JSON.stringify(refusal)}\n`);
      setTimeout(() => socket.destroy(), REFUSAL_GRACE_MS).unref();
      return;
    }
    const rpc = new RpcSession(socket);
    const session = new Session(this.services, { ...caller, gone: goneSignal(socket) }, (method, params) =>
      rpc.notify(method, params),
    );
    const served = rpc.serve(session).then(() => void this.connections.delete(rpc));
    this.connections.set(rpc, served);
  }

  stopListening(): void {
    this.listener.close();
  }

  /** Answers the calls under way, and ends every connection. */
  async close(): Promise<void> {
    await Promise.all([...this.connections].flatMap(([rpc, served]) => [rpc.shutDown(), served]));
  }
}

/** A client that died and one that only stopped sending look alike, until a write fails. An empty one will do. */
function goneSignal(socket: Duplex): AbortSignal {
  const gone = new AbortController();
  socket.once("close", () => gone.abort());
  socket.once("end", () => {
    const probe = setInterval(() => {
      if (socket.writable) socket.write("");
      else clearInterval(probe);
    }, PROBE_INTERVAL_MS).unref();
  });
  return gone.signal;
}
