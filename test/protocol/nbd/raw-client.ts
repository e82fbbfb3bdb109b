import { connect, type Socket } from "node:net";
import { onTestFinished } from "vitest";
import { sized, uint16, uint32, uint64 } from "../../../protocol/nbd/fields.js";
import type { NbdEndpoint } from "../../../protocol/nbd/index.js";
import { Wire } from "../../../protocol/nbd/wire.js";

// The numbers are spelled out from the specification, so that they check the library's own.
export const OPT = {
  EXPORT_NAME: 1,
  ABORT: 2,
  LIST: 3,
  STARTTLS: 5,
  INFO: 6,
  GO: 7,
  STRUCTURED: 8,
  LIST_META: 9,
  SET_META: 10,
  EXTENDED: 11,
};
export const CMD = { READ: 0, WRITE: 1, DISC: 2, FLUSH: 3, TRIM: 4, CACHE: 5, ZERO: 6, STATUS: 7 };
const REPLY_NAMES = { 1: "ACK", 2: "SERVER", 3: "INFO", 4: "META" };
const ERROR_NAMES = {
  1: "UNSUP",
  2: "POLICY",
  3: "INVALID",
  5: "TLS_REQD",
  6: "UNKNOWN",
  9: "TOO_BIG",
  10: "EXT_HEADER_REQD",
};

export interface RawRequest {
  type: number;
  flags?: number;
  cookie?: bigint;
  offset?: number;
  length?: number;
  data?: Buffer;
}

export function encodeRequest(request: RawRequest, extended = false): Buffer {
  const { type, flags = 0, cookie = 1n, offset = 0, data = Buffer.alloc(0), length = data.length } = request;
  const cookieBytes = Buffer.alloc(8);
  cookieBytes.writeBigUInt64BE(cookie);
  const [magic, lengthField] = extended ? [0x21e41c71, uint64(length)] : [0x25609513, uint32(length)];
  return Buffer.concat([
    uint32(magic),
    uint16(flags),
    uint16(type),
    cookieBytes,
    uint64(offset),
    lengthField,
    data,
  ]);
}

export function encodeOption(option: number, ...data: Buffer[]): Buffer {
  return Buffer.concat([Buffer.from("IHAVEOPT"), uint32(option), sized(...data)]);
}

export function infoData(name: string | Buffer): Buffer {
  return Buffer.concat([sized(Buffer.from(name)), uint16(0)]);
}

export function contextData(name: string, ...queries: string[]): Buffer {
  const encoded = queries.map((query) => sized(Buffer.from(query)));
  return Buffer.concat([sized(Buffer.from(name)), uint32(queries.length), ...encoded]);
}

/** A client that sends whatever a test tells it to, and reads only when told. */
export class RawClient {
  readonly wire: Wire;
  private extended = false;

  constructor(endpoint: NbdEndpoint) {
    this.wire = new Wire(() => connect({ ...endpoint, allowHalfOpen: true, noDelay: true }));
    onTestFinished(() => this.wire.destroy());
  }

  static async greeted(endpoint: NbdEndpoint, flags = 3): Promise<RawClient> {
    const client = new RawClient(endpoint);
    await client.wire.read(18);
    await client.wire.write(uint32(flags));
    return client;
  }

  /** In the transmission phase of the default export, after the options given. */
  static async attached(endpoint: NbdEndpoint, ...options: [number, ...Buffer[]][]): Promise<RawClient> {
    const client = await RawClient.greeted(endpoint);
    for (const [option, ...data] of [...options, [OPT.GO, infoData("")] as const]) {
      const { outcome } = await client.option(option, ...data);
      if (outcome !== "ACK") throw new Error(`option ${option} gave ${outcome}`);
    }
    return client;
  }

  get socket(): Socket {
    return this.wire.socket;
  }

  async option(option: number, ...data: Buffer[]) {
    this.socket.write(encodeOption(option, ...data));
    const answer = await this.answer();
    if (option === OPT.EXTENDED && answer.outcome === "ACK") this.extended = true;
    return answer;
  }

  async answer(): Promise<{ outcome: string; items: Buffer[]; message: string }> {
    const items: Buffer[] = [];
    for (;;) {
      const header = await this.wire.read(20);
      const type = header.readUInt32BE(12);
      const body = await this.wire.read(header.readUInt32BE(16));
      const outcome = REPLY_NAMES[type] ?? ERROR_NAMES[type - 2 ** 31];
      if (type === 1 || type > 2 ** 31) return { outcome, items, message: body.toString() };
      items.push(body);
    }
  }

  send(...requests: RawRequest[]): void {
    this.socket.write(Buffer.concat(requests.map((request) => encodeRequest(request, this.extended))));
  }

  /** A simple reply, with `dataBytes` of data if it is a success. */
  async reply(dataBytes = 0) {
    const header = await this.wire.read(16);
    if (header.readUInt32BE() !== 0x67446698) throw new Error("not a simple reply");
    const errno = header.readUInt32BE(4);
    return { errno, cookie: header.readBigUInt64BE(8), data: await this.wire.read(errno ? 0 : dataBytes) };
  }

  async chunk() {
    const header = await this.wire.read(this.extended ? 32 : 20);
    if (header.readUInt32BE() !== (this.extended ? 0x6e8a278c : 0x668e33ef)) throw new Error("not a chunk");
    const body = await this.wire.read(header.readUInt32BE(header.length - 4));
    return { done: header.readUInt16BE(4) === 1, type: header.readUInt16BE(6), header, body };
  }

  /** Resolves to the number of bytes that came before the server hung up. */
  async hungUp(): Promise<number> {
    let count = 0;
    while (await this.wire.read(1).catch(() => undefined)) count++;
    return count;
  }
}
