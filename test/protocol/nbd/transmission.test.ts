import { describe, expect, it } from "vitest";
import { DeviceError } from "../../../protocol/nbd/index.js";
import { MemoryDevice } from "../../support/memory-device.js";
import { Random } from "../../support/random.js";
import { ScheduledDevice } from "./devices.js";
import { CMD, contextData, encodeOption, encodeRequest, infoData, OPT, RawClient } from "./raw-client.js";
import { KIB, MIB, serve } from "./serve.js";

const write = (offset: number, text: string, more = {}) => ({
  type: CMD.WRITE,
  offset,
  data: Buffer.from(text),
  ...more,
});
const hex = (bytes: Buffer) => bytes.toString("hex").replace(/.{8}(?!$)/g, "$& ");

describe("requests", () => {
  it("keep all 64 bits of their cookie, and may come right behind GO", async () => {
    const client = await RawClient.greeted((await serve(new MemoryDevice(KIB))).tcp);
    const cookie = 0xfedc_ba98_8000_0001n;
    client.socket.write(
      Buffer.concat([encodeOption(OPT.GO, infoData("")), encodeRequest({ type: CMD.FLUSH, cookie })]),
    );
    await client.answer();
    expect(await client.reply()).toMatchObject({ errno: 0, cookie });
  });

  it("that are refused or empty never reach the device", async () => {
    const device = new ScheduledDevice(64 * MIB);
    const target = { device, readOnly: false };
    const client = await RawClient.attached((await serve({ "": target })).tcp);
    const errno = async (request) => {
      client.send(request);
      return (await client.reply()).errno;
    };
    expect(await errno({ type: 8 })).toBe(22);
    expect(await errno({ type: CMD.FLUSH, length: 1 })).toBe(22);
    expect(await errno({ type: CMD.READ, length: 1, flags: 4 })).toBe(22);
    expect(await errno({ type: CMD.READ, length: 32 * MIB + 1 })).toBe(22);
    for (const type of [CMD.READ, CMD.WRITE, CMD.TRIM, CMD.ZERO])
      expect(await errno({ type, flags: 1 })).toBe(0);
    device.sizeBytes = 10;
    expect(await errno(write(10, "x"))).toBe(28);
    target.readOnly = true;
    for (const request of [
      write(0, "x".repeat(MIB)),
      { type: CMD.TRIM, length: 1 },
      { type: CMD.ZERO, length: 1 },
    ]) {
      expect(await errno(request)).toBe(1);
    }
    expect(device.calls).toEqual([]);
  });

  it.each([
    ["wrong magic number", [], Buffer.alloc(28)],
    ["over the limit", [], encodeRequest({ type: CMD.WRITE, length: 32 * MIB + 1 })],
    ["lacks the PAYLOAD_LEN flag", [[OPT.EXTENDED]], encodeRequest(write(0, "x"), true)],
  ])("cost only their own connection for: %s", async (reason, options, bytes) => {
    const device = new ScheduledDevice(KIB);
    const { tcp, problems } = await serve(device);
    const [bad, good] = [await RawClient.attached(tcp, ...options), await RawClient.attached(tcp)];
    bad.socket.write(bytes);
    expect(await bad.hungUp()).toBe(0);
    good.send({ type: CMD.FLUSH });
    expect((await good.reply()).errno).toBe(0);
    expect([problems, device.calls]).toEqual([[expect.stringContaining(reason)], ["flush"]]);
  });

  it.each([
    ["EDQUOT", 0, 28],
    ["EFBIG", 0, 28],
    ["EROFS", 0, 1],
    ["ENOTSUP", 16, 95],
    ["ENOTSUP", 0, 5],
    ["constructor", 0, 5],
  ])("turn a device's %s (flags %i) into error %i", async (code, flags, errno) => {
    const device = new ScheduledDevice(KIB, () => Promise.reject(Object.assign(new Error(code), { code })));
    const client = await RawClient.attached((await serve(device)).tcp);
    client.send({ type: CMD.ZERO, flags, length: 1 });
    expect((await client.reply()).errno).toBe(errno);
  });

  it("with FUA are answered only after a flush that follows their completion", async () => {
    const device = new ScheduledDevice(KIB);
    const { tcp, server } = await serve(device);
    const client = await RawClient.attached(tcp);
    const completeWrite = device.hold();
    client.send(write(0, "abc", { flags: 1, cookie: 1n }), { type: CMD.CACHE, cookie: 2n });
    expect([(await client.reply()).cookie, device.calls]).toEqual([2n, ["write 0"]]);
    completeWrite();
    const completeFlush = device.hold();
    client.send({ type: CMD.CACHE, cookie: 3n });
    expect([(await client.reply()).cookie, device.calls]).toEqual([3n, ["write 0", "flush"]]);
    completeFlush();
    expect(await client.reply()).toMatchObject({ cookie: 1n, errno: 0 });

    device.schedule = (perform, call) =>
      call === "flush" ? Promise.reject(new Error("no sync")) : perform();
    client.send({ type: CMD.TRIM, flags: 1, length: 1 });
    expect((await client.reply()).errno).toBe(5);
    expect(server.connections()[0].counters).toMatchObject({ writes: 2, bytesWritten: 3, errors: 1 });
  });

  it("that share a promise cost one `then`", async () => {
    let thens = 0;
    const shared = Promise.resolve();
    const then = shared.then.bind(shared);
    Reflect.set(shared, "then", (...handlers) => ++thens && then(...handlers));
    const client = await RawClient.attached((await serve(new ScheduledDevice(KIB, () => shared))).tcp);
    client.send(...Array.from({ length: 10 }, (_, offset) => write(offset, "x")));
    await client.wire.read(10 * 16);
    expect(thens).toBe(1);
  });
});

describe("replies", () => {
  it.each([100, 200 * KIB, 2 * MIB])(
    "to a read of %i bytes that fails half-way hold no data",
    async (length) => {
      const device = new MemoryDevice(new Random(1).bytes(4 * MIB));
      const read = device.read.bind(device);
      const client = await RawClient.attached((await serve(device)).tcp);
      const failure = new DeviceError("EIO", "bad checksum");
      device.read = (offset, target) => {
        read(offset, target);
        if (offset === 1) throw failure;
        return offset === 2 ? Promise.reject(failure) : undefined;
      };
      client.send(
        ...[1, 2, 3].map((offset) => ({ type: CMD.READ, offset, length, cookie: BigInt(offset) })),
        { type: CMD.DISC },
      );
      const replies = [await client.reply(length), await client.reply(length), await client.reply(length)];
      replies.sort((a, b) => Number(a.cookie - b.cookie));
      expect(replies.map(({ errno }) => errno)).toEqual([5, 5, 0]);
      expect(replies[2].data.equals(device.bytes.subarray(3, 3 + length))).toBe(true);
      expect(await client.hungUp()).toBe(0);
    },
  );

  it("with extended headers are laid out as specified", async () => {
    const device = new MemoryDevice(8 * KIB);
    const client = await RawClient.attached(
      (await serve(device)).tcp,
      [OPT.EXTENDED],
      [OPT.SET_META, contextData("", "base:allocation")],
    );
    const answer = async (request) => {
      client.send({ cookie: 9n, ...request });
      const { header, body } = await client.chunk();
      return [
        hex(header).replace("6e8a278c ", "").replace("00000000 00000009 00000000 ", ""),
        hex(body.subarray(0, 40)),
      ];
    };
    expect(await answer(write(2, "abcd", { flags: 32 }))).toEqual([
      "00010000 00000002 00000000 00000000",
      "",
    ]);
    expect(await answer({ type: CMD.READ, offset: 2, length: 4 })).toEqual([
      "00010001 00000002 00000000 0000000c",
      "00000000 00000002 61626364",
    ]);
    expect(await answer({ type: CMD.READ, offset: 4096, length: 4096 })).toEqual([
      "00010002 00001000 00000000 0000000c",
      "00000000 00001000 00001000",
    ]);
    expect(await answer({ type: CMD.STATUS, length: 8192 })).toEqual([
      "00010006 00000000 00000000 00000028",
      "00000001 00000002 00000000 00001000 00000000 00000000 00000000 00001000 00000000 00000003",
    ]);
    expect(await answer({ type: CMD.STATUS, flags: 32, data: Buffer.alloc(12) })).toEqual([
      expect.stringMatching(/^00018001 /),
      expect.stringMatching(/^00000016 /),
    ]);
    expect((await answer({ type: CMD.FLUSH }))[0]).toMatch(/^00010000 /);
  });

  it("cover the same range in every context", async () => {
    const device = new MemoryDevice(MIB);
    device.bytes[0] = 1;
    const status = async () => [0x800, 0, 0x1000].map((lengthBytes) => ({ lengthBytes, flags: 1 }));
    const { tcp } = await serve({
      "": { device, readOnly: true, listContexts: () => ["x-a:b"], openContext: async () => ({ status }) },
    });
    const client = await RawClient.attached(
      tcp,
      [OPT.STRUCTURED],
      [OPT.SET_META, contextData("", "base:allocation", "x-a:b")],
    );
    const answer = async (flags) => {
      client.send({ type: CMD.STATUS, length: MIB, flags });
      return [await client.chunk(), await client.chunk()].map(
        ({ done, body }) => `${hex(body)}${done ? "." : ""}`,
      );
    };
    expect(await answer(0)).toEqual([
      "00000001 00001000 00000000 00000800 00000003",
      "00000002 00001800 00000001.",
    ]);
    expect(await answer(8)).toEqual(["00000001 00001000 00000000", "00000002 00001000 00000001."]);
  });
});

describe("the end of a connection", () => {
  async function stalledWrite(transport: "path" | "tcp" = "path", behind = [write(0, "old")]) {
    const device = new ScheduledDevice(MIB);
    const served = await serve(device, { limits: { maxRequestsInFlight: 1 } });
    const endpoint = transport === "tcp" ? served.tcp : { path: served.path };
    const client = await RawClient.attached(endpoint);
    const release = device.hold();
    client.send(write(100, "first"), ...behind);
    await expect.poll(() => device.calls).toEqual(["write 100"]);
    return { ...served, device, client, release, endpoint };
  }

  it.each([
    ["path", 1],
    ["tcp", 1],
    ["path", 40],
    ["tcp", 40],
  ] as const)("drops the waiting writes of a client that died (%s, %i writes)", async (transport, count) => {
    const behind = Array(count).fill(write(0, "old".repeat(1000)));
    const { device, client, release, held, endpoint } = await stalledWrite(transport, behind);
    client.wire.destroy();
    const successor = await RawClient.attached(endpoint);
    device.schedule = (perform) => perform();
    successor.send(write(0, "new"));
    await successor.reply();
    release();
    await expect.poll(() => held.exports).toBe(1);
    expect(device.memory.bytes.toString("latin1", 0, 3)).toBe("new");
  });

  it("by `cut` lets nothing more through, and keeps the export open for what is under way", async () => {
    const { device, client, release, held, server } = await stalledWrite();
    const cut = server.connections()[0].cut();
    expect([await client.hungUp(), held.exports]).toEqual([0, 1]);
    release();
    await cut;
    expect([device.calls, held.exports, server.connections()]).toEqual([["write 100"], 0, []]);
    expect(device.memory.bytes.toString("latin1", 100, 105)).toBe("first");
  });

  it("by `cut` from inside the device stops the rest of the batch", async () => {
    const device = new ScheduledDevice(KIB);
    const { tcp, server } = await serve(device);
    const client = await RawClient.attached(tcp);
    device.schedule = () => void server.connections()[0].cut();
    client.send(write(1, "x", { flags: 1 }), write(2, "x"));
    expect([await client.hungUp(), device.calls]).toEqual([0, ["write 1"]]);
  });

  it("by DISC carries out what came before, even if the client has shut its side", async () => {
    const { device, client, release } = await stalledWrite("path", [
      write(0, "old"),
      { type: CMD.DISC },
      write(9, "x"),
    ]);
    await new Promise((resolve) => client.socket.end(resolve));
    await new Promise(setImmediate);
    release();
    expect([await client.hungUp(), device.calls]).toEqual([32, ["write 100", "write 0"]]);
  });

  it("by closing the server answers what is under way, and does not wait for a client that never reads", async () => {
    const { device, client, release, server, endpoint } = await stalledWrite();
    const [greeted, deaf] = [await RawClient.greeted(endpoint), await RawClient.attached(endpoint)];
    device.schedule = (perform) => perform();
    deaf.send({ type: CMD.READ, length: MIB });
    await expect.poll(() => device.calls).toContain("read 0");
    const closed = server.close();
    expect(await greeted.hungUp()).toBe(0);
    release();
    expect([(await client.reply()).errno, await client.hungUp()]).toEqual([0, 0]);
    await closed;
    expect(device.calls).not.toContain("write 0");
  });
});
