import { once } from "node:events";
import { type AddressInfo, createServer, type Server, type Socket } from "node:net";
import { errorCode, errorMessage, RetrolunError } from "../../errors.js";
import { checkEndpoint, type NbdEndpoint } from "../uri.js";
import { Wire } from "../wire.js";
import { BufferPool } from "./buffers.js";
import { Connection } from "./connection.js";
import { type Agreement, Handshake } from "./handshake.js";
import { Poller } from "./poller.js";
import { checkTls } from "./tls.js";
import type { NbdConnection, NbdLimits, NbdPeer, NbdServerOptions, NbdServerTls } from "./types.js";

const DEFAULT_LIMITS: NbdLimits = {
  maxConnections: 512,
  maxOptionBytes: 64 * 1024,
  handshakeTimeoutMs: 30_000,
  maxRequestsInFlight: 512,
  connectionBufferBytes: 8 * 2 ** 20,
  totalBufferBytes: 64 * 2 ** 20,
  stallTimeoutMs: 10_000,
};

/** How long a closing server waits for a client to take its last replies. */
const CLOSE_GRACE_MS = 1000;
const DEFAULT_POLL_MS = 0.3;
const KEEP_ALIVE_DELAY_MS = 60_000;

export class NbdServer {
  private readonly limits: NbdLimits;
  private readonly pool: BufferPool;
  private readonly poller: Poller;
  private readonly listeners = new Set<Server>();
  private readonly sessions = new Set<Promise<void>>();
  private readonly handshakes = new Set<Wire>();
  private readonly transmitting = new Set<Connection>();
  private tls: NbdServerTls | undefined;
  private sweeper: NodeJS.Timeout | undefined;
  private closing = false;
  private lastId = 0;

  constructor(private readonly options: NbdServerOptions) {
    this.limits = withDefaults(options.limits ?? {});
    this.pool = new BufferPool(this.limits.totalBufferBytes);
    this.poller = new Poller(options.pollMs ?? DEFAULT_POLL_MS);
    this.setTls(options.tls);
  }

  /** The bytes of buffers that connections hold now. */
  get bufferedBytes(): number {
    return this.pool.usedBytes;
  }

  /** May be called many times. Port 0 picks a free port, which the result names. */
  async listen(where: NbdEndpoint): Promise<NbdEndpoint> {
    checkEndpoint(where);
    const transport = "path" in where ? "unix" : "tcp";
    const listener = createServer(
      {
        allowHalfOpen: true,
        pauseOnConnect: true,
        noDelay: true,
        keepAlive: true,
        keepAliveInitialDelay: KEEP_ALIVE_DELAY_MS,
      },
      (socket) => this.accept(socket, transport),
    );
    await once(listener.listen({ ...where }), "listening");
    if (this.closing) {
      listener.close();
      throw new RetrolunError("NBD_CLOSED", "the NBD server has been closed");
    }
    listener.on("error", (error) => {
      this.report(
        { transport, tls: false, certificateNames: [] },
        `cannot accept a client: ${error.message}`,
      );
    });
    this.listeners.add(listener);
    this.sweeper ??= setInterval(() => this.sweep(), Math.min(500, this.limits.stallTimeoutMs)).unref();
    return "path" in where ? where : { host: where.host, port: (listener.address() as AddressInfo).port };
  }

  /** Applies to clients that connect from now on. */
  setTls(tls: NbdServerTls | undefined): void {
    if (tls) checkTls(tls);
    this.tls = tls;
  }

  connections(): NbdConnection[] {
    return [...this.transmitting];
  }

  /** Stops listening, answers the requests under way, and closes every connection and export. */
  async close(): Promise<void> {
    this.closing = true;
    for (const listener of this.listeners) listener.close();
    this.listeners.clear();
    for (const wire of this.handshakes) wire.destroy();
    for (const connection of this.transmitting) connection.close();
    await Promise.all(this.sessions);
    clearInterval(this.sweeper);
  }

  private accept(socket: Socket, transport: NbdPeer["transport"]): void {
    const address = socket.remoteAddress?.replace(/^::ffff:(?=\d+\.)/i, "");
    const origin = transport === "tcp" ? { address, port: socket.remotePort } : {};
    const peer: NbdPeer = { transport, ...origin, tls: false, certificateNames: [] };
    if (this.sessions.size >= this.limits.maxConnections) {
      socket.destroy();
      this.report(peer, `refused: the limit of ${this.limits.maxConnections} connections is reached`);
      return;
    }
    const session: Promise<void> = this.serve(Wire.accept(socket), peer).then(() => {
      this.sessions.delete(session);
    });
    this.sessions.add(session);
  }

  private async serve(wire: Wire, peer: NbdPeer): Promise<void> {
    const { maxOptionBytes, handshakeTimeoutMs } = this.limits;
    const handshake: Handshake = new Handshake(wire, peer, {
      exports: this.options.exports,
      tls: this.tls,
      maxOptionBytes,
      problem: (message) => this.report(handshake.peer, message),
    });
    const timer = setTimeout(() => {
      wire.destroy(new Error(`the handshake took more than ${handshakeTimeoutMs} ms`));
    }, handshakeTimeoutMs);
    this.handshakes.add(wire);
    try {
      const agreement = await handshake.run().finally(() => {
        clearTimeout(timer);
        this.handshakes.delete(wire);
      });
      if (agreement) await this.transmit(wire, agreement);
    } catch (error) {
      if (!isDeparture(error)) this.report(handshake.peer, `dropped: ${errorMessage(error)}`);
    }
    wire.destroy();
  }

  private async transmit(wire: Wire, agreement: Agreement): Promise<void> {
    const { target, peer } = agreement;
    if (this.closing || wire.socket.destroyed) {
      target.close?.();
      return;
    }
    const connection: Connection = new Connection(wire, agreement, {
      id: ++this.lastId,
      pool: this.pool,
      poller: this.poller,
      limits: this.limits,
      problem: (message) => this.report(peer, message),
      release: () => {
        this.transmitting.delete(connection);
        target.close?.();
      },
    });
    this.transmitting.add(connection);
    try {
      target.connected?.(connection);
    } catch (error) {
      connection.drop(errorMessage(error));
    }
    wire.handOver(connection);
    await connection.finished;
  }

  private sweep(): void {
    const now = performance.now();
    for (const connection of this.transmitting) {
      const stalledMs = now - connection.stalledSinceMs;
      if (this.closing && stalledMs > CLOSE_GRACE_MS) connection.cut();
      else if (stalledMs > this.limits.stallTimeoutMs && connection.holdsScarceBuffers) {
        connection.drop(`the client stalled for ${Math.round(stalledMs)} ms on buffers that others need`);
      }
    }
    this.pool.trim();
  }

  private report(peer: NbdPeer, message: string): void {
    this.options.onProblem?.(peer, message);
  }
}

function withDefaults(given: Partial<NbdLimits>): NbdLimits {
  const limits = { ...DEFAULT_LIMITS };
  for (const name of Object.keys(limits) as (keyof NbdLimits)[]) {
    const value = given[name] ?? limits[name];
    const highest = name.endsWith("Ms") ? 2 ** 31 - 1 : Number.MAX_SAFE_INTEGER;
    if (!Number.isInteger(value) || value < 1 || value > highest) {
      throw new RetrolunError(
        "INVALID_LIMIT",
        `the NBD limit ${name} must be a whole number from 1 to ${highest}`,
      );
    }
    limits[name] = value;
  }
  return limits;
}

/** Port scans and health checks connect and leave. That is nothing to report. */
function isDeparture(error: unknown): boolean {
  if (error instanceof RetrolunError) return error.reason === "NBD_CLOSED";
  return ["EPIPE", "ECONNRESET"].includes(errorCode(error) ?? "");
}
