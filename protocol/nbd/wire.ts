import { writeSync } from "node:fs";
import { type OnReadOpts, Socket, type SocketConstructorOpts } from "node:net";
import type { TLSSocket } from "node:tls";
import { errorCode, RetrolunError } from "../errors.js";

/** Takes over the incoming bytes after the handshake. */
export interface Receiver {
  /** The first `lengthBytes` of `data` have arrived. Unless it is the window, `data` is reused after the call. */
  receive(data: Buffer, lengthBytes: number): void;
  /** Where the next bytes may land without a copy. It must stay reserved until they come or the socket is destroyed. */
  window(): Buffer | undefined;
  /** No more bytes will come. */
  ended(cause: Error): void;
}

export const MAX_READ_BYTES = 224 * 1024;

// A read and its callback are one step, so all sockets can share this buffer, and an idle one holds none.
const sharedReadBuffer = Buffer.allocUnsafeSlow(MAX_READ_BYTES);

interface PendingRead {
  readonly target: Buffer;
  filledBytes: number;
  resolve(bytes: Buffer): void;
  reject(error: Error): void;
}

/** A socket that is read with promises during the handshake, and by a `Receiver` from then on. */
export class Wire {
  socket: Socket;
  readonly closed: Promise<void>;

  private receiver: Receiver | undefined;
  private pendingRead: PendingRead | undefined;
  private surplus: Buffer = Buffer.alloc(0);
  private endCause: Error | undefined;
  private paused = false;
  /** Of an accepted socket without TLS, if Node reveals it. */
  private descriptor = -1;

  /** `open` may ignore `onread`: the bytes then come as `data` events, at the cost of an allocation each. */
  constructor(open: (onread: OnReadOpts) => Socket) {
    this.socket = open({
      buffer: () => this.receiver?.window() ?? sharedReadBuffer,
      callback: (lengthBytes, data) => {
        this.receive(data as Buffer, lengthBytes);
        return true;
      },
    });
    this.closed = new Promise((resolve) => this.socket.once("close", () => resolve()));
    this.watch();
  }

  /**
   * Node offers `onread` only for sockets that one constructs, so the accepted handle moves to a new socket.
   * That takes a private field. Without it, the socket is used as it is.
   */
  static accept(accepted: Socket): Wire {
    const internals = accepted as { _handle?: { useUserBuffer?: unknown; fd?: number } | null };
    const handle = internals._handle;
    if (typeof handle?.useUserBuffer !== "function") return new Wire(() => accepted);
    internals._handle = null;
    accepted.destroy();
    const wire = new Wire(
      (onread) => new Socket({ handle, onread, allowHalfOpen: true } as SocketConstructorOpts),
    );
    wire.descriptor = handle.fd ?? -1;
    return wire;
  }

  read(lengthBytes: number): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      this.pendingRead = { target: Buffer.alloc(lengthBytes), filledBytes: 0, resolve, reject };
      this.serveRead();
    });
  }

  /** Resolves once the system has taken the bytes, so that a peer that never reads cannot pile them up. */
  write(...parts: Buffer[]): Promise<void> {
    return new Promise((resolve, reject) => {
      this.socket.write(Buffer.concat(parts), (error) =>
        error ? reject(this.endCause ?? error) : resolve(),
      );
    });
  }

  /**
   * Sends what the system takes at once, which may be nothing, and returns how much. It passes by the stream's
   * bookkeeping, which is a quarter of the cost of a small request.
   */
  tryWrite(bytes: Buffer, start: number, end: number): number {
    const { socket, descriptor } = this;
    // The descriptor of a destroyed socket may already belong to another file.
    if (descriptor < 0 || socket.destroyed || !socket.writable || socket.writableLength > 0) return 0;
    try {
      return writeSync(descriptor, bytes, start, end - start);
    } catch (error) {
      if (errorCode(error) !== "EAGAIN") this.destroy(error as Error);
      return 0;
    }
  }

  /** Plain text that came early is dropped: it must not pass for something that TLS protected. */
  async upgrade(secure: (plain: Socket) => Promise<TLSSocket>): Promise<TLSSocket> {
    const plain = this.socket;
    this.descriptor = -1;
    if (this.endCause) throw this.endCause;
    this.surplus = Buffer.alloc(0);
    plain.removeAllListeners("data");
    while (plain.readableLength > 0) plain.read();
    plain.allowHalfOpen = false; // A peer that leaves during the TLS handshake closes the socket at once.
    const gone = this.closed.then(() => Promise.reject(this.endCause));
    const socket = await Promise.race([secure(plain), gone]);
    socket.allowHalfOpen = true;
    this.socket = socket;
    this.watch();
    return socket;
  }

  handOver(receiver: Receiver): void {
    const { surplus } = this;
    this.receiver = receiver;
    this.surplus = Buffer.alloc(0);
    this.setPaused(false);
    if (surplus.length > 0) receiver.receive(surplus, surplus.length);
    if (this.endCause) receiver.ended(this.endCause);
  }

  setPaused(paused: boolean): void {
    if (paused === this.paused) return;
    this.paused = paused;
    if (paused) this.socket.pause();
    else this.socket.resume();
  }

  destroy(cause?: Error): void {
    this.socket.destroy();
    this.end(cause);
  }

  private watch(): void {
    this.paused = false;
    this.socket
      .on("data", (data: Buffer) => this.receive(data, data.length))
      .on("error", (error) => this.destroy(error))
      .on("end", () => this.end())
      .on("close", () => this.end())
      .resume();
  }

  private receive(data: Buffer, lengthBytes: number): void {
    if (this.receiver) {
      this.receiver.receive(data, lengthBytes);
      return;
    }
    this.surplus = Buffer.concat([this.surplus, data.subarray(0, lengthBytes)]);
    this.serveRead();
  }

  private serveRead(): void {
    const read = this.pendingRead;
    if (read) {
      const copiedBytes = this.surplus.copy(read.target, read.filledBytes);
      this.surplus = this.surplus.subarray(copiedBytes);
      read.filledBytes += copiedBytes;
      const complete = read.filledBytes === read.target.length;
      if (complete || this.endCause) this.pendingRead = undefined;
      if (this.endCause && (!complete || this.socket.destroyed)) read.reject(this.endCause);
      else if (complete) read.resolve(read.target);
    }
    this.setPaused(this.surplus.length > MAX_READ_BYTES / 4);
  }

  private end(cause?: Error): void {
    if (this.endCause) return;
    this.endCause = cause ?? new RetrolunError("NBD_CLOSED", "the other side closed the connection");
    if (this.receiver) this.receiver.ended(this.endCause);
    else this.serveRead();
  }
}
