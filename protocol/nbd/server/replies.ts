import { isZero } from "../../copy.js";
import { errorCode, isOutOfSpace, RetrolunError } from "../../errors.js";
import {
  CHUNK_FLAG_DONE,
  Chunk,
  CommandFlag,
  type Dialect,
  Errno,
  HeaderBytes,
  Magic,
} from "../constants.js";
import { displayText, setUint64 } from "../fields.js";
import type { StatusExtent } from "../status.js";
import type { Block } from "./buffers.js";
import type { Output } from "./output.js";
import type { Request } from "./request.js";

/** Zeroes are looked for in units of this size. It leaves room for the headers that replace them. */
const HOLE_BYTES = 4096;
const MAX_MESSAGE_BYTES = 512;

/** The one place where a failure becomes an NBD error number. */
export function errnoOf(error: unknown, request: Request): number {
  if (isOutOfSpace(error)) return Errno.ENOSPC;
  const code = errorCode(error) ?? "EIO";
  if (code === "EROFS" || code === "EACCES") return Errno.EPERM;
  if (code === "ENOTSUP" && !(request.flags & CommandFlag.FAST_ZERO)) return Errno.EIO;
  return Object.hasOwn(Errno, code) ? Errno[code as keyof typeof Errno] : Errno.EIO;
}

/** Encodes replies in the negotiated dialect. */
export class Replies {
  /** The room that `frameRead` needs before the data. */
  readonly readHeaderBytes: number;
  private readonly extended: boolean;
  private readonly chunkHeaderBytes: number;

  constructor(
    private readonly output: Output,
    readonly dialect: Dialect,
  ) {
    this.extended = dialect === "extended";
    this.chunkHeaderBytes = this.extended ? HeaderBytes.EXTENDED : HeaderBytes.STRUCTURED_REPLY;
    this.readHeaderBytes = dialect === "simple" ? HeaderBytes.SIMPLE_REPLY : this.chunkHeaderBytes + 8;
  }

  /** Success without data. `chunked` is for reads, which may not get a simple reply once chunks are negotiated. */
  success(request: Request, chunked: boolean): void {
    const { output } = this;
    const { view } = output.reserve(HeaderBytes.EXTENDED);
    if (this.extended || (chunked && this.dialect !== "simple")) {
      output.commit(this.chunkHeader(view, output.position, request, Chunk.NONE, 0, true));
    } else output.commit(simpleHeader(view, output.position, request, 0));
  }

  failure(request: Request, error: unknown): void {
    const { output } = this;
    const { view, bytes } = output.reserve(HeaderBytes.EXTENDED + 6 + MAX_MESSAGE_BYTES);
    const errno = errnoOf(error, request);
    if (this.dialect === "simple") {
      output.commit(simpleHeader(view, output.position, request, errno));
      return;
    }
    // Other errors were not worded for clients, and may name the server's files.
    const message = displayText(error instanceof RetrolunError ? error.message : "", MAX_MESSAGE_BYTES);
    const at = this.chunkHeader(view, output.position, request, Chunk.ERROR, 6 + message.length, true);
    view.setUint32(at, errno);
    view.setUint16(at + 4, message.length);
    output.commit(at + 6 + message.copy(bytes, at + 6));
  }

  status(request: Request, contextId: number, extents: readonly StatusExtent[], last: boolean): void {
    const { output, extended } = this;
    const fieldBytes = extended ? 8 : 4;
    const payloadBytes = fieldBytes * (1 + 2 * extents.length);
    const { view } = output.reserve(this.chunkHeaderBytes + payloadBytes);
    const type = extended ? Chunk.BLOCK_STATUS_EXT : Chunk.BLOCK_STATUS;
    let at = this.chunkHeader(view, output.position, request, type, payloadBytes, last);
    view.setUint32(at, contextId);
    if (extended) view.setUint32(at + 4, extents.length);
    at += fieldBytes;
    for (const { lengthBytes, flags } of extents) {
      if (extended) {
        setUint64(view, at, lengthBytes);
        setUint64(view, at + 8, flags >>> 0);
      } else {
        view.setUint32(at, lengthBytes);
        view.setUint32(at + 4, flags);
      }
      at += 2 * fieldBytes;
    }
    output.commit(at);
  }

  /**
   * Makes a reply, starting at `start`, of the data that lies `readHeaderBytes` behind it, and returns its end.
   * Runs of zeroes shrink to hole chunks. Finding them costs one byte's look at each 4 KiB of ordinary data,
   * which is far less than asking the device for extents.
   */
  frameRead(
    { view, bytes }: Block,
    start: number,
    request: Request,
    offsetBytes: number,
    lengthBytes: number,
    last: boolean,
  ): number {
    if (this.dialect === "simple") return simpleHeader(view, start, request, 0) + lengthBytes;
    const dataStart = start + this.readHeaderBytes;
    const dataEnd = dataStart + lengthBytes;
    const unitBytes = request.flags & CommandFlag.DF ? Math.max(lengthBytes, HOLE_BYTES) : HOLE_BYTES;
    let at = start;
    let hole = isHole(bytes, dataStart, unitBytes, dataEnd);
    for (let from = dataStart; from < dataEnd; hole = !hole) {
      let to = from + unitBytes;
      while (to < dataEnd && isHole(bytes, to, unitBytes, dataEnd) === hole) to += unitBytes;
      to = Math.min(to, dataEnd);
      const type = hole ? Chunk.OFFSET_HOLE : Chunk.OFFSET_DATA;
      const bodyBytes = hole ? 4 : to - from;
      at = this.chunkHeader(view, at, request, type, 8 + bodyBytes, last && to === dataEnd);
      setUint64(view, at, offsetBytes + from - dataStart);
      at += 8;
      if (hole) view.setUint32(at, to - from);
      else if (at !== from) bytes.copyWithin(at, from, to);
      at += bodyBytes;
      from = to;
    }
    return at;
  }

  private chunkHeader(
    view: DataView,
    at: number,
    request: Request,
    type: number,
    payloadBytes: number,
    done: boolean,
  ): number {
    view.setUint32(at, this.extended ? Magic.EXTENDED_REPLY : Magic.STRUCTURED_REPLY);
    view.setUint16(at + 4, done ? CHUNK_FLAG_DONE : 0);
    view.setUint16(at + 6, type);
    view.setInt32(at + 8, request.cookieHigh);
    view.setInt32(at + 12, request.cookieLow);
    if (this.extended) {
      view.setInt32(at + 16, request.offsetHigh);
      view.setInt32(at + 20, request.offsetLow);
      view.setUint32(at + 24, 0);
    }
    const end = at + this.chunkHeaderBytes;
    view.setUint32(end - 4, payloadBytes);
    return end;
  }
}

function simpleHeader(view: DataView, at: number, request: Request, errno: number): number {
  view.setUint32(at, Magic.SIMPLE_REPLY);
  view.setUint32(at + 4, errno);
  view.setInt32(at + 8, request.cookieHigh);
  view.setInt32(at + 12, request.cookieLow);
  return at + HeaderBytes.SIMPLE_REPLY;
}

function isHole(bytes: Buffer, start: number, unitBytes: number, dataEnd: number): boolean {
  return start + unitBytes <= dataEnd && isZero(bytes, start, start + unitBytes);
}
