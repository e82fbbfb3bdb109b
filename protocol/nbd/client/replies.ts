import { DeviceError, type DeviceErrorCode } from "../../errors.js";
import {
  CHUNK_FLAG_DONE,
  Chunk,
  Command,
  type Dialect,
  Errno,
  FIRST_ERROR_CHUNK,
  HeaderBytes,
  MAX_PAYLOAD_BYTES,
  Magic,
} from "../constants.js";
import { Fields, getUint64, ProtocolError, printable, viewOf } from "../fields.js";
import type { StatusExtent } from "../status.js";

/** Less than this is cheaper to copy than to fetch with a socket read of its own. */
const MIN_WINDOW_BYTES = 32 * 1024;
const MAX_GAPS = 65536;
const MAX_ERROR_BYTES = 2 ** 17;

/** A request, and what has come of its reply so far. */
export class Exchange {
  error: DeviceError | undefined;
  /** By context id. */
  status: Map<number, StatusExtent[]> | undefined;
  /** The parts of a read that no chunk has covered, in ascending order. */
  private readonly gaps: { start: number; end: number }[];

  constructor(
    readonly type: number,
    readonly flags: number,
    readonly offsetBytes: number,
    readonly lengthBytes: number,
    /** What a write sends, or where a read goes. */
    readonly data?: Buffer,
  ) {
    this.gaps = type === Command.READ ? [{ start: 0, end: lengthBytes }] : [];
  }

  get covered(): boolean {
    return this.gaps.length === 0;
  }

  /** The part of the target for one chunk. Each byte is given out once, so a read cannot succeed with old bytes. */
  cover(offsetBytes: number, lengthBytes: number): Buffer {
    const start = offsetBytes - this.offsetBytes;
    const end = start + lengthBytes;
    const index = this.gaps.findLastIndex((gap) => gap.start <= start);
    const gap = this.gaps[index];
    if (!gap || lengthBytes <= 0 || end > gap.end || this.gaps.length > MAX_GAPS) {
      throw new ProtocolError("a chunk overlaps another, or lies outside its read");
    }
    const rest = [
      { start: gap.start, end: start },
      { start: end, end: gap.end },
    ];
    this.gaps.splice(index, 1, ...rest.filter((part) => part.start < part.end));
    return this.data!.subarray(start, end);
  }
}

export interface Exchanges {
  find(cookie: number): Exchange | undefined;
  complete(cookie: number, exchange: Exchange): void;
}

/** Follows a server's replies, split anywhere, and throws at the first that breaks the protocol. */
export class ReplyParser {
  private readonly header = Buffer.alloc(HeaderBytes.EXTENDED);
  private readonly view = viewOf(this.header);
  private target: Buffer = this.header;
  private filledBytes = 0;
  private onFilled: () => void = () => undefined;
  private lentWindow: Buffer | undefined;

  constructor(
    private readonly dialect: Dialect,
    private readonly contextIds: ReadonlySet<number>,
    private readonly exchanges: Exchanges,
  ) {
    this.expectReply();
  }

  window(): Buffer | undefined {
    const worthwhile = this.target.length - this.filledBytes >= MIN_WINDOW_BYTES;
    this.lentWindow = worthwhile ? this.target.subarray(this.filledBytes) : undefined;
    return this.lentWindow;
  }

  receive(data: Buffer, lengthBytes: number): void {
    for (let at = 0; at < lengthBytes; ) {
      const count =
        data === this.lentWindow ? lengthBytes : data.copy(this.target, this.filledBytes, at, lengthBytes);
      at += count;
      this.filledBytes += count;
      while (this.filledBytes === this.target.length) this.onFilled();
    }
  }

  private expect(target: Buffer, onFilled: () => void): void {
    this.target = target;
    this.filledBytes = 0;
    this.onFilled = onFilled;
  }

  /** Every kind of reply starts with 16 bytes that hold its magic number and cookie. */
  private expectReply(): void {
    this.expect(this.header.subarray(0, HeaderBytes.SIMPLE_REPLY), () => this.beginReply());
  }

  private beginReply(): void {
    const { dialect, view } = this;
    const magic = view.getUint32(0);
    const extended = dialect === "extended";
    const simple = magic === Magic.SIMPLE_REPLY && !extended;
    if (
      !simple &&
      (dialect === "simple" || magic !== (extended ? Magic.EXTENDED_REPLY : Magic.STRUCTURED_REPLY))
    ) {
      throw new ProtocolError("a reply has the wrong magic number");
    }
    const cookie = getUint64(view, 8);
    const exchange = this.exchanges.find(cookie);
    if (!exchange) throw new ProtocolError("a reply answers no request");
    if (simple) this.simpleReply(cookie, exchange);
    else {
      const end = extended ? HeaderBytes.EXTENDED : HeaderBytes.STRUCTURED_REPLY;
      this.expect(this.header.subarray(HeaderBytes.SIMPLE_REPLY, end), () => this.chunk(cookie, exchange));
    }
  }

  private simpleReply(cookie: number, exchange: Exchange): void {
    const errno = this.view.getUint32(4);
    if (errno !== 0) exchange.error ??= serverError(errno, "");
    if (errno === 0 && exchange.type === Command.READ && this.dialect === "simple") {
      this.expect(exchange.cover(exchange.offsetBytes, exchange.lengthBytes), () =>
        this.finish(cookie, exchange),
      );
    } else this.finish(cookie, exchange);
  }

  private chunk(cookie: number, exchange: Exchange): void {
    const { view } = this;
    const extended = this.dialect === "extended";
    const done = (view.getUint16(4) & CHUNK_FLAG_DONE) !== 0;
    const type = view.getUint16(6);
    const lengthBytes = extended ? getUint64(view, 24) : view.getUint32(16);
    if (extended && getUint64(view, 16) !== exchange.offsetBytes) {
      throw new ProtocolError("a reply does not repeat its request's offset");
    }
    const next = (): void => (done ? this.finish(cookie, exchange) : this.expectReply());
    if (type === Chunk.OFFSET_DATA && lengthBytes > 8) {
      this.expect(this.header.subarray(0, 8), () =>
        this.expect(exchange.cover(getUint64(view, 0), lengthBytes - 8), next),
      );
      return;
    }
    if (lengthBytes > (exchange.type === Command.BLOCK_STATUS ? MAX_PAYLOAD_BYTES + 8 : MAX_ERROR_BYTES)) {
      throw new ProtocolError(`a chunk claims ${lengthBytes} bytes`);
    }
    const body = Buffer.alloc(lengthBytes);
    this.expect(body, () => {
      const fields = new Fields(body);
      if (type >= FIRST_ERROR_CHUNK) {
        const error = serverError(fields.uint32(), printable(fields.bytes(fields.uint16())));
        exchange.error ??= error;
        fields.bytes();
      } else if (type === Chunk.OFFSET_HOLE) exchange.cover(fields.uint64(), fields.uint32()).fill(0);
      else if (type === (extended ? Chunk.BLOCK_STATUS_EXT : Chunk.BLOCK_STATUS))
        this.statusChunk(exchange, fields);
      else if (type !== Chunk.NONE || !done)
        throw new ProtocolError(`a chunk of type ${type} is out of place`);
      fields.end();
      next();
    });
  }

  private statusChunk(exchange: Exchange, fields: Fields): void {
    const extended = this.dialect === "extended";
    const id = fields.uint32();
    exchange.status ??= new Map();
    if (exchange.type !== Command.BLOCK_STATUS || !this.contextIds.has(id) || exchange.status.has(id)) {
      throw new ProtocolError("the server sent a block status that was not asked for");
    }
    if (extended && fields.uint32() * 16 !== fields.remainingBytes) {
      throw new ProtocolError("a block status miscounts its extents");
    }
    const extents: StatusExtent[] = [];
    do {
      const lengthBytes = extended ? fields.uint64() : fields.uint32();
      if (lengthBytes === 0) throw new ProtocolError("a block status has an empty extent");
      extents.push({ lengthBytes, flags: extended ? fields.uint64() : fields.uint32() });
    } while (fields.remainingBytes > 0);
    exchange.status.set(id, extents);
  }

  private finish(cookie: number, exchange: Exchange): void {
    const lacksStatus =
      exchange.type === Command.BLOCK_STATUS && exchange.status?.size !== this.contextIds.size;
    if (!exchange.error && (lacksStatus || !exchange.covered)) {
      throw new ProtocolError("the server claims success, but its reply is incomplete");
    }
    this.expectReply();
    this.exchanges.complete(cookie, exchange);
  }
}

function serverError(errno: number, message: string): DeviceError {
  const code = (Object.keys(Errno) as DeviceErrorCode[]).find((name) => Errno[name] === errno);
  return new DeviceError(
    code ?? "EIO",
    `the NBD server answered ${code ?? `error ${errno}`}${message && `: ${message}`}`,
  );
}
