import { once } from "node:events";
import { connect, createServer, type Socket } from "node:net";
import { join } from "node:path";
import { PassThrough } from "node:stream";
import fc from "fast-check";
import { describe, expect, it, onTestFinished } from "vitest";
import { Exchange, ReplyParser } from "../../../protocol/nbd/client/replies.js";
import { ProtocolError, sized, uint16, uint32, uint64 } from "../../../protocol/nbd/fields.js";
import { formatNbdUri, NbdClient } from "../../../protocol/nbd/index.js";
import { Account, BufferPool } from "../../../protocol/nbd/server/buffers.js";
import { Input } from "../../../protocol/nbd/server/input.js";
import type { Request } from "../../../protocol/nbd/server/request.js";
import { MAX_READ_BYTES, Wire } from "../../../protocol/nbd/wire.js";
import { Random } from "../../support/random.js";
import { scratchDirectory } from "../../support/scratch.js";
import { CMD, encodeRequest, OPT } from "./raw-client.js";
import { KIB, MIB } from "./serve.js";

/** Delivers bytes in random pieces as a socket would: into the window, or from a buffer that is then overwritten. */
function deliver(bytes: Buffer, parser: Input | ReplyParser, random: Random, afterEach = () => {}): void {
  const useWindows = random.chance(0.5);
  for (let at = 0; at < bytes.length; ) {
    const window = useWindows ? parser.window() : undefined;
    const length = random.between(1, random.pick([5, 100, 9000, MAX_READ_BYTES]));
    const target = window ?? Buffer.allocUnsafe(length);
    const count = bytes.copy(target, 0, at, at + length);
    at += count;
    parser.receive(target, count);
    if (!window) target.fill(0xdd);
    afterEach();
  }
}

function damage(bytes: Buffer, random: Random): Buffer {
  const damaged = Buffer.from(bytes);
  damaged[random.below(Math.min(bytes.length, 120))] ^= 1 << random.below(8);
  return damaged;
}

describe("the request parser", () => {
  const request = fc.record({
    type: fc.constantFrom(CMD.READ, CMD.WRITE, CMD.WRITE, CMD.TRIM, 999),
    cookie: fc.bigInt(0n, 2n ** 64n - 1n),
    offset: fc.maxSafeNat(),
    length: fc.oneof(fc.nat(5000), fc.integer({ min: 32 * KIB, max: 33 * KIB }), fc.nat(600 * KIB)),
  });

  it("finds the same requests however they are split, and throws only protocol errors at damage", () => {
    fc.assert(
      fc.property(fc.array(request, { minLength: 1 }), fc.boolean(), fc.nat(), (plan, extended, seed) => {
        const random = new Random(seed);
        const sent = plan.map((one) =>
          one.type === CMD.WRITE ? { ...one, flags: extended ? 32 : 0, data: random.bytes(one.length) } : one,
        );
        const bytes = Buffer.concat(sent.map((one) => encodeRequest(one, extended)));
        const pool = new BufferPool(1024 * MIB);
        const parse = (stream: Buffer, found: Request[]) => {
          const input = new Input(new Account(pool, () => {}), extended);
          try {
            deliver(stream, input, random, () => {
              for (let next = input.next(); next; next = input.next()) found.push(next);
            });
          } catch (error) {
            if (stream === bytes || !(error instanceof ProtocolError)) throw error;
          }
          input.discard();
        };
        const found: Request[] = [];
        parse(bytes, found);
        // Payloads are compared last, after a second stream has had the chance to reuse their blocks.
        const others: Request[] = [];
        parse(damage(bytes, random), others);
        const again = found.map(
          ({ type, flags, cookieHigh, cookieLow, offsetBytes, lengthBytes, payload }) => {
            const cookie = (BigInt(cookieHigh >>> 0) << 32n) | BigInt(cookieLow >>> 0);
            return encodeRequest(
              { type, flags, cookie, offset: offsetBytes, length: lengthBytes, data: payload },
              extended,
            );
          },
        );
        expect(Buffer.concat(again).equals(bytes)).toBe(true);
        for (const one of [...found, ...others]) one.releasePayload();
        expect(pool.usedBytes).toBe(0);
      }),
      { seed: 2, numRuns: 300 },
    );
  });
});

describe("the reply parser", () => {
  const chunk = (done: boolean, type: number, ...body: Buffer[]) =>
    Buffer.concat([uint32(0x668e33ef), uint16(Number(done)), uint16(type), uint64(1), sized(...body)]);
  const data = (done: boolean, offset: number, bytes: Buffer) => chunk(done, 1, uint64(offset), bytes);
  const hole = (done: boolean, offset: number, length: number) =>
    chunk(done, 2, uint64(offset), uint32(length));

  function parse(exchange: Exchange, bytes: Buffer, random = new Random(1)): boolean {
    let complete = false;
    const parser = new ReplyParser("structured", new Set([7]), {
      find: (cookie) => (cookie === 1 && !complete ? exchange : undefined),
      complete: () => {
        complete = true;
      },
    });
    deliver(bytes, parser, random);
    return complete;
  }

  it("reassembles chunks in any order and split, and never succeeds with bytes left unfilled", () => {
    const parts = fc.array(
      fc.record({ length: fc.integer({ min: 1, max: 100 * KIB }), zero: fc.boolean(), rank: fc.nat() }),
      { minLength: 1 },
    );
    fc.assert(
      fc.property(parts, fc.nat(), (parts, seed) => {
        const random = new Random(seed);
        let end = 2 ** 40;
        const placed = parts.map((part) => {
          end += part.length;
          return {
            ...part,
            offset: end - part.length,
            bytes: Buffer.alloc(part.length, part.zero ? 0 : random.between(1, 99)),
          };
        });
        const expected = Buffer.concat(placed.map(({ bytes }) => bytes));
        const chunks = placed
          .toSorted((a, b) => a.rank - b.rank)
          .map(({ zero, offset, bytes }) =>
            zero ? hole(false, offset, bytes.length) : data(false, offset, bytes),
          );
        const stream = Buffer.concat([...chunks, chunk(true, 0)]);
        const read = () =>
          new Exchange(CMD.READ, 0, 2 ** 40, expected.length, Buffer.alloc(expected.length, 0xee));
        const [intact, damaged] = [read(), read()];
        expect([parse(intact, stream, random), intact.data!.equals(expected)]).toEqual([true, true]);
        try {
          if (parse(damaged, damage(stream, random), random) && !damaged.error)
            expect(damaged.data!.includes(0xee)).toBe(false);
        } catch (error) {
          if (!(error instanceof ProtocolError)) throw error;
        }
      }),
      { seed: 3, numRuns: 300 },
    );
  });

  it.each([
    ["overlaps", CMD.READ, [hole(false, 0, 5), hole(true, 4, 3)]],
    ["outside its read", CMD.READ, [data(true, 4, Buffer.alloc(5))]],
    ["outside its read", CMD.FLUSH, [hole(true, 0, 1)]],
    ["incomplete", CMD.READ, [hole(true, 0, 7)]],
    ["incomplete", CMD.READ, [uint32(0x67446698), uint32(0), uint64(1)]],
    ["incomplete", CMD.STATUS, [chunk(true, 0)]],
    ["answers no request", CMD.FLUSH, [chunk(true, 0), chunk(true, 0)]],
    ["out of place", CMD.FLUSH, [chunk(false, 0)]],
    ["out of place", CMD.FLUSH, [chunk(true, 77)]],
    ["shorter than its fields", CMD.FLUSH, [chunk(true, 0x8001, uint32(5), uint16(9))]],
    ["not asked for", CMD.STATUS, [chunk(true, 5, uint32(8), uint32(8), uint32(0))]],
    ["empty extent", CMD.STATUS, [chunk(true, 5, uint32(7), uint32(0), uint32(0))]],
    ["claims", CMD.STATUS, [chunk(true, 5).subarray(0, 16), uint32(2 ** 31)]],
    ["magic", CMD.FLUSH, [Buffer.alloc(16)]],
  ])("rejects a bad reply: %s", (message, type, parts) => {
    expect(() => parse(new Exchange(type, 0, 0, 8, Buffer.alloc(8)), Buffer.concat(parts))).toThrow(message);
  });
});

async function listen(onSocket: (socket: Socket) => void): Promise<string> {
  const path = join(scratchDirectory(), "socket");
  const server = createServer({ pauseOnConnect: true }, (socket) => onSocket(socket.on("error", () => {})));
  await once(server.listen(path), "listening");
  onTestFinished(() => void server.close());
  return path;
}

describe("the client's handshake", () => {
  const greeting = Buffer.from("NBDMAGICIHAVEOPT\0\x03");
  const reply = (option: number, type: number, ...body: Buffer[]) =>
    Buffer.concat([Buffer.from("0003e889045565a9", "hex"), uint32(option), uint32(type), sized(...body)]);
  const unsupported = (option: number) => reply(option, 2 ** 31 + 1);
  const opening = [greeting, unsupported(OPT.EXTENDED), unsupported(OPT.STRUCTURED)];
  const info = (...body: Buffer[]) => reply(OPT.GO, 3, ...body);

  async function connectTo(parts: Buffer[], timeoutMs?: number) {
    const path = await listen((socket) => socket.resume().write(Buffer.concat(parts)));
    return NbdClient.connect(formatNbdUri({ path, exportName: "" }), { timeoutMs });
  }

  it("falls back to EXPORT_NAME", async () => {
    const client = await connectTo([...opening, unsupported(OPT.GO), uint64(2 ** 40), uint16(3)]);
    expect(client).toMatchObject({ sizeBytes: 2 ** 40, readOnly: true });
    await client.close();
  });

  it.each([
    ["not an NBD server", [Buffer.from("SSH-2.0-OpenSSH\r\n")]],
    ["does not match our option", [greeting, unsupported(OPT.GO)]],
    ["did not give the export's size", [...opening, reply(OPT.GO, 1)]],
    ["8 PiB or larger", [...opening, info(uint16(0), uint64(2 ** 53), uint16(1)), reply(OPT.GO, 1)]],
    [
      "block sizes are invalid",
      [
        ...opening,
        info(uint16(0), uint64(1), uint16(1)),
        info(uint16(3), Buffer.alloc(12)),
        reply(OPT.GO, 1),
      ],
    ],
    ["too long", [...opening, info(Buffer.alloc(65 * KIB))]],
  ])("fails with: %s", async (message, parts) => {
    await expect(connectTo(parts)).rejects.toThrow(message);
  });

  it("gives up on a silent server", async () => {
    await expect(connectTo([greeting], 30)).rejects.toThrow("no answer within 30 ms");
  });
});

describe("an accepted socket", () => {
  async function receive(wire: Wire): Promise<{ text: string; inPlace: boolean }> {
    const window = Buffer.alloc(64);
    const result = { text: "", inPlace: false };
    await new Promise((ended) => {
      const receive = (data: Buffer, length: number) => {
        result.text += data.toString("latin1", 0, length);
        result.inPlace ||= data === window;
        wire.socket.write("more");
      };
      wire.handOver({ receive, window: () => window, ended });
    });
    wire.destroy();
    return result;
  }

  it("is read in place, which takes a private field of Node", async () => {
    const result = new Promise((resolve) => {
      listen((socket) => resolve(receive(Wire.accept(socket)))).then((path) => {
        const client = connect(path).on("error", () => {});
        client.once("data", () => client.end("two")).write("one");
      });
    });
    expect(await result).toEqual({ text: "onetwo", inPlace: true });
  });

  it("is still read if that field is absent", async () => {
    const stream = new PassThrough().pause().end("one");
    stream.write = () => true;
    expect(await receive(Wire.accept(stream as unknown as Socket))).toEqual({ text: "one", inPlace: false });
  });
});
