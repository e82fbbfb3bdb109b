import { isUtf8 } from "node:buffer";
import { RetrolunError } from "../errors.js";
import { MAX_STRING_BYTES } from "./constants.js";

/** The other side broke the protocol. */
export class ProtocolError extends RetrolunError {
  constructor(message: string) {
    super("NBD_PROTOCOL", message);
  }
}

/** Inexact above 2^53, which is past the end of every export. */
export function getUint64(view: DataView, at: number): number {
  return view.getUint32(at) * 2 ** 32 + view.getUint32(at + 4);
}

export function setUint64(view: DataView, at: number, value: number): void {
  view.setUint32(at, Math.floor(value / 2 ** 32));
  view.setUint32(at + 4, value); // Stores the value modulo 2^32.
}

export function viewOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

export function uint16(value: number): Buffer {
  return Buffer.from([value >>> 8, value]);
}

export function uint32(value: number): Buffer {
  return Buffer.from([value >>> 24, value >>> 16, value >>> 8, value]);
}

export function uint64(value: number): Buffer {
  return Buffer.concat([uint32(Math.floor(value / 2 ** 32)), uint32(value)]);
}

/** The bytes behind their 32-bit length. */
export function sized(...parts: Buffer[]): Buffer {
  const bytes = Buffer.concat(parts);
  return Buffer.concat([uint32(bytes.length), bytes]);
}

/** Text for people as the protocol allows it: no NUL, and cut between characters if it is too long. */
export function displayText(text: string, maxBytes: number = MAX_STRING_BYTES): Buffer {
  const bytes = Buffer.alloc(Math.min(maxBytes, Buffer.byteLength(text)));
  return bytes.subarray(0, bytes.write(text.replaceAll("\0", " ")));
}

/** Text from the other side, made harmless for logs and terminals. */
export function printable(bytes: Buffer): string {
  return bytes.toString("utf8", 0, MAX_STRING_BYTES).replace(/\p{Cc}/gu, " ");
}

export function isProtocolString(bytes: Buffer): boolean {
  return bytes.length <= MAX_STRING_BYTES && isUtf8(bytes) && !bytes.includes(0);
}

/** Takes the fields of one message in order, and never reads past its end. */
export class Fields {
  private position = 0;

  constructor(private readonly data: Buffer) {}

  get remainingBytes(): number {
    return this.data.length - this.position;
  }

  bytes(lengthBytes: number = this.remainingBytes): Buffer {
    if (lengthBytes > this.remainingBytes) throw new ProtocolError("a message is shorter than its fields");
    this.position += lengthBytes;
    return this.data.subarray(this.position - lengthBytes, this.position);
  }

  uint16(): number {
    return this.bytes(2).readUInt16BE();
  }

  uint32(): number {
    return this.bytes(4).readUInt32BE();
  }

  uint64(): number {
    return this.uint32() * 2 ** 32 + this.uint32();
  }

  end(): void {
    if (this.remainingBytes > 0) throw new ProtocolError("a message is longer than its fields");
  }
}
