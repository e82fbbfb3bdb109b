import { DeviceError, errorMessage } from "../../errors.js";
import { Command, CommandFlag, HeaderBytes, Magic } from "../constants.js";
import { setUint64, viewOf } from "../fields.js";
import type { Receiver, Wire } from "../wire.js";
import type { Terms } from "./negotiation.js";
import { Exchange, ReplyParser } from "./replies.js";

const DISCONNECT_GRACE_MS = 1000;

interface Pending {
  readonly exchange: Exchange;
  resolve(exchange: Exchange): void;
  reject(error: Error): void;
}

/** The transmission phase: sends requests without waiting for earlier replies, and matches the replies to them. */
export class Session implements Receiver {
  /** Why no request can succeed any more. */
  failure: DeviceError | undefined;

  private readonly pending = new Map<number, Pending>();
  private readonly parser: ReplyParser;
  private readonly extended: boolean;
  private watchdog: NodeJS.Timeout | undefined;
  private lastCookie = 0;

  constructor(
    private readonly wire: Wire,
    { dialect, contextIds }: Terms,
    private readonly silenceMs: number | undefined,
  ) {
    this.extended = dialect === "extended";
    this.parser = new ReplyParser(dialect, new Set(contextIds.values()), {
      find: (cookie) => this.pending.get(cookie)?.exchange,
      complete: (cookie, exchange) => {
        const { resolve, reject } = this.pending.get(cookie)!;
        this.pending.delete(cookie);
        if (exchange.error) reject(exchange.error);
        else resolve(exchange);
      },
    });
    wire.handOver(this);
  }

  send(exchange: Exchange): Promise<Exchange> {
    return new Promise((resolve, reject) => {
      if (this.failure) throw this.failure;
      if (this.pending.size === 0) this.restartWatchdog();
      this.pending.set(++this.lastCookie, { exchange, resolve, reject });
      const { socket } = this.wire;
      // The requests of one tick share a system call.
      if (socket.writableCorked === 0) {
        socket.cork();
        process.nextTick(() => socket.uncork());
      }
      socket.write(this.header(exchange));
      if (exchange.type === Command.WRITE) socket.write(exchange.data!);
    });
  }

  /** Call it with no request pending. */
  async disconnect(): Promise<void> {
    if (!this.failure) this.wire.socket.end(this.header(new Exchange(Command.DISC, 0, 0, 0)));
    const timer = setTimeout(() => this.wire.destroy(), DISCONNECT_GRACE_MS);
    await this.wire.closed;
    clearTimeout(timer);
  }

  window(): Buffer | undefined {
    return this.failure ? undefined : this.parser.window();
  }

  receive(data: Buffer, lengthBytes: number): void {
    if (this.failure) return;
    this.watchdog?.refresh();
    try {
      this.parser.receive(data, lengthBytes);
    } catch (error) {
      this.ended(error);
    }
  }

  ended(cause: unknown): void {
    if (this.failure) return;
    this.failure = new DeviceError("EIO", `the NBD connection is lost: ${errorMessage(cause)}`, { cause });
    // First, so that the socket no longer uses the buffers that their owners now get back.
    this.wire.destroy();
    clearTimeout(this.watchdog);
    for (const { reject } of this.pending.values()) reject(this.failure);
    this.pending.clear();
  }

  private restartWatchdog(): void {
    if (this.silenceMs === undefined) return;
    this.watchdog ??= setTimeout(() => {
      if (this.pending.size > 0) this.ended(new Error(`the server was silent for ${this.silenceMs} ms`));
    }, this.silenceMs).unref();
    this.watchdog.refresh();
  }

  private header({ type, flags, offsetBytes, lengthBytes }: Exchange): Buffer {
    const { extended } = this;
    const header = Buffer.allocUnsafe(extended ? HeaderBytes.EXTENDED : HeaderBytes.REQUEST);
    const view = viewOf(header);
    view.setUint32(0, extended ? Magic.EXTENDED_REQUEST : Magic.REQUEST);
    view.setUint16(4, extended && type === Command.WRITE ? flags | CommandFlag.PAYLOAD_LEN : flags);
    view.setUint16(6, type);
    setUint64(view, 8, this.lastCookie);
    setUint64(view, 16, offsetBytes);
    if (extended) setUint64(view, 24, lengthBytes);
    else view.setUint32(24, lengthBytes);
    return header;
  }
}
