import { Command, CommandFlag, HeaderBytes, MAX_PAYLOAD_BYTES, Magic } from "../constants.js";
import { ProtocolError } from "../fields.js";
import { MAX_READ_BYTES } from "../wire.js";
import { type Account, type Block, SMALL_BLOCK_BYTES } from "./buffers.js";
import { Request } from "./request.js";

/** This much unparsed input and one more socket read fit in a small block. */
const MAX_BUFFERED_BYTES = SMALL_BLOCK_BYTES - MAX_READ_BYTES;
const PROGRESS_BYTES = 2 ** 20;

/**
 * Turns bytes, split anywhere, into requests. Small payloads stay in the block that they arrived in, many to a
 * block. A large one gets a block of its own, and the socket reads straight into that.
 */
export class Input {
  /** Since when a large payload has been arriving without getting 1 MiB further. */
  stalledSinceMs: number | undefined;
  /** `next` gave nothing for want of a block. */
  starved = false;

  private readonly headerBytes: number;
  private block: Block | undefined;
  private start = 0;
  private end = 0;
  private large: Request | undefined;
  private missingBytes = 0;
  private lentWindow: Buffer | undefined;

  constructor(
    private readonly account: Account,
    private readonly extended: boolean,
  ) {
    this.headerBytes = extended ? HeaderBytes.EXTENDED : HeaderBytes.REQUEST;
  }

  get empty(): boolean {
    return this.block === undefined && this.large === undefined;
  }

  /** The socket must not be read until `next` has made room. */
  get full(): boolean {
    return this.end - this.start >= MAX_BUFFERED_BYTES;
  }

  /** The rest of a large payload, and room for one more header: in a stream of large writes, only headers are copied. */
  window(): Buffer | undefined {
    if (this.missingBytes === 0) return undefined;
    const { block, lengthBytes } = this.large!;
    this.lentWindow = block!.bytes.subarray(lengthBytes - this.missingBytes, lengthBytes + this.headerBytes);
    return this.lentWindow;
  }

  receive(data: Buffer, lengthBytes: number): void {
    const payloadBytes = Math.min(lengthBytes, this.missingBytes);
    if (payloadBytes > 0) this.fillLarge(data, 0, payloadBytes);
    if (payloadBytes < lengthBytes) this.append(data, payloadBytes, lengthBytes);
  }

  /** The next complete request. Throws if the stream cannot be followed any further. */
  next(): Request | undefined {
    this.starved = false;
    const { block, large } = this;
    if (large) {
      if (this.missingBytes > 0) return undefined;
      this.large = undefined;
      return large;
    }
    if (!block || this.end - this.start < this.headerBytes) return undefined;
    const request = this.decode(block, this.start);
    const payloadBytes = this.payloadBytes(request);
    const payloadStart = this.start + this.headerBytes;
    if (payloadStart + payloadBytes > this.end) {
      if (this.headerBytes + payloadBytes >= MAX_BUFFERED_BYTES) this.beginLarge(request, block);
      return undefined;
    }
    if (payloadBytes > 0) {
      request.block = block.retain();
      request.payload = block.bytes.subarray(payloadStart, payloadStart + payloadBytes);
    }
    this.consumeTo(payloadStart + payloadBytes);
    return request;
  }

  /** Whether the requests still buffered lead up to a request to disconnect. */
  holdsDisconnect(): boolean {
    for (let at = this.start; this.block && at + this.headerBytes <= this.end; ) {
      const request = this.decode(this.block, at);
      if (request.type === Command.DISC) return true;
      at += this.headerBytes + this.payloadBytes(request);
    }
    return false;
  }

  /** Only once the socket is destroyed: until then it may still read into the window. */
  discard(): void {
    this.consumeTo(this.end);
    this.large?.releasePayload();
    this.large = undefined;
    this.missingBytes = 0;
  }

  private decode({ view }: Block, at: number): Request {
    if (view.getUint32(at) !== (this.extended ? Magic.EXTENDED_REQUEST : Magic.REQUEST)) {
      throw new ProtocolError("a request has the wrong magic number");
    }
    return new Request(view, at, this.extended);
  }

  private payloadBytes({ type, flags, lengthBytes }: Request): number {
    const present = this.extended ? (flags & CommandFlag.PAYLOAD_LEN) !== 0 : type === Command.WRITE;
    if (!present) {
      // If data follows after all, it must never be taken for requests.
      if (type === Command.WRITE) throw new ProtocolError("an extended write lacks the PAYLOAD_LEN flag");
      return 0;
    }
    if (lengthBytes > MAX_PAYLOAD_BYTES) {
      throw new ProtocolError(`a payload of ${lengthBytes} bytes is over the limit of ${MAX_PAYLOAD_BYTES}`);
    }
    return lengthBytes;
  }

  private beginLarge(request: Request, arrived: Block): void {
    request.block = this.account.acquire(request.lengthBytes + this.headerBytes);
    if (!request.block) {
      this.starved = true;
      return;
    }
    request.payload = request.block.bytes.subarray(0, request.lengthBytes);
    this.large = request;
    this.missingBytes = request.lengthBytes;
    this.stalledSinceMs = performance.now();
    this.fillLarge(arrived.bytes, this.start + this.headerBytes, this.end);
    this.consumeTo(this.end);
  }

  private fillLarge(data: Buffer, from: number, to: number): void {
    const payload = this.large!.payload!;
    const before = this.missingBytes;
    if (data !== this.lentWindow) data.copy(payload, payload.length - before, from, to);
    this.lentWindow = undefined;
    this.missingBytes -= to - from;
    if (this.missingBytes === 0) this.stalledSinceMs = undefined;
    else if (Math.ceil(before / PROGRESS_BYTES) > Math.ceil(this.missingBytes / PROGRESS_BYTES)) {
      this.stalledSinceMs = performance.now();
    }
  }

  /** Never moves bytes within a block: the device may still be using those before `start`. */
  private append(data: Buffer, from: number, to: number): void {
    if (!this.block || this.end + to - from > this.block.bytes.length) {
      const keptBytes = this.end - this.start;
      const block = this.account.take(keptBytes + to - from);
      this.block?.bytes.copy(block.bytes, 0, this.start, this.end);
      this.block?.release();
      this.block = block;
      this.start = 0;
      this.end = keptBytes;
    }
    this.end += data.copy(this.block.bytes, this.end, from, to);
  }

  private consumeTo(position: number): void {
    this.start = position;
    if (position < this.end) return;
    this.block?.release();
    this.block = undefined;
  }
}
