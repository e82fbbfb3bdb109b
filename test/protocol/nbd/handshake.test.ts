import { once } from "node:events";
import { connect as connectTls } from "node:tls";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { uint32 } from "../../../protocol/nbd/fields.js";
import {
  formatNbdUri,
  NbdClient,
  type NbdPeer,
  NbdServer,
  RetrolunError,
} from "../../../protocol/nbd/index.js";
import { TestAuthority } from "../../support/certificates.js";
import { MemoryDevice } from "../../support/memory-device.js";
import { scratchDirectory } from "../../support/scratch.js";
import { missing } from "../../support/tools.js";
import { CMD, contextData, encodeOption, infoData, OPT, RawClient } from "./raw-client.js";
import { KIB, serve } from "./serve.js";

const CONTEXTS = ["qemu:dirty-bitmap:a", "qemu:dirty-bitmap:b", "qemu:allocation-depth"];
const disk = () => ({
  device: new MemoryDevice(4 * KIB),
  readOnly: false,
  listContexts: () => CONTEXTS,
  openContext: async () => ({ status: async () => [{ lengthBytes: 512, flags: 1 }] }),
});

describe("export names", () => {
  it("may be empty or 4,096 bytes long, and nothing else that is odd gets through", async () => {
    const longest = "é".repeat(2048);
    const { path, uri } = await serve({ "": disk(), [longest]: disk(), "\ufffd": disk() });
    const client = await RawClient.greeted({ path });
    const names = ["", longest, `${longest}x`, Buffer.from([0xff]), "a\0b", "\ufeff", "other"];
    const outcomes: string[] = [];
    for (const name of names) outcomes.push((await client.option(OPT.INFO, infoData(name))).outcome);
    expect(outcomes).toEqual(["ACK", "ACK", "TOO_BIG", "INVALID", "INVALID", "UNKNOWN", "UNKNOWN"]);
    expect(await NbdClient.list(uri())).toEqual(["", longest, "\ufffd"]);
  });

  it.each(["other", Buffer.from([0xff])])(
    "cost the connection if EXPORT_NAME cannot serve them",
    async (name) => {
      const client = await RawClient.greeted(await serve({ "\ufffd": disk() }).then(({ tcp }) => tcp));
      client.socket.write(encodeOption(OPT.EXPORT_NAME, Buffer.from(name)));
      expect(await client.hungUp()).toBe(0);
    },
  );

  it("are listed by the thousand", async () => {
    const names = Array.from({ length: 5000 }, (_, index) => `disk-${index}`);
    const { uri } = await serve({}, { exports: { list: async () => names, open: () => undefined } });
    expect(await NbdClient.list(uri())).toEqual(names);
  });
});

describe("options", () => {
  it("that are unknown, too big or malformed get an error, and the handshake goes on", async () => {
    const client = await RawClient.greeted((await serve({ "": disk() })).tcp);
    const attempts: [string, number, ...Buffer[]][] = [
      ["UNSUP", 99, Buffer.alloc(200 * KIB)],
      ["TOO_BIG", OPT.GO, Buffer.alloc(64 * KIB + 1)],
      ["INVALID", OPT.LIST, Buffer.alloc(1)],
      ["INVALID", OPT.GO, uint32(2 ** 32 - 1)],
      ["INVALID", OPT.GO, infoData(""), Buffer.alloc(1)],
      ["INVALID", OPT.LIST_META, uint32(0), uint32(2 ** 32 - 1)],
      ["INVALID", OPT.SET_META, contextData("", "base:allocation")],
      ["POLICY", OPT.STARTTLS],
      ["ACK", OPT.EXTENDED],
      ["EXT_HEADER_REQD", OPT.STRUCTURED],
      ["ACK", OPT.ABORT],
    ];
    for (const [outcome, option, ...data] of attempts) {
      expect([option, (await client.option(option, ...data)).outcome]).toEqual([option, outcome]);
    }
    expect(await client.hungUp()).toBe(0);
  });

  it.each([
    ["unknown handshake flags", 4, Buffer.alloc(0)],
    ["wrong magic number", 3, Buffer.from("GET / HTTP/1.1\r\n")],
    ["claims 4294967295 bytes", 3, Buffer.concat([Buffer.from("IHAVEOPT"), uint32(7), uint32(2 ** 32 - 1)])],
  ])("end the connection for: %s", async (reason, flags, bytes) => {
    const { tcp, problems } = await serve({ "": disk() });
    const client = await RawClient.greeted(tcp, flags);
    client.socket.write(bytes);
    expect(await client.hungUp()).toBe(0);
    expect(problems).toEqual([expect.stringContaining(reason)]);
  });

  it("show a client only the errors that were worded for it", async () => {
    const open = (name: string) => {
      throw name === "a" ? new RetrolunError("BUSY", "try later") : new Error("/secret/path");
    };
    const { tcp, problems } = await serve({}, { exports: { list: () => [], open } });
    const client = await RawClient.greeted(tcp);
    expect(await client.option(OPT.GO, infoData("a"))).toMatchObject({
      outcome: "UNKNOWN",
      message: "try later",
    });
    expect((await client.option(OPT.GO, infoData("b"))).message).not.toContain("secret");
    expect(problems).toContain("an export failed: /secret/path");
  });

  it("of any content get exactly one answer", async () => {
    const client = await RawClient.greeted((await serve({ "": disk() })).tcp);
    const valid = fc.constantFrom(
      infoData(""),
      contextData("", "base:", "qemu:dirty-bitmap:a"),
      Buffer.alloc(0),
    );
    const damaged = fc
      .tuple(valid, fc.nat(50), fc.uint8Array({ maxLength: 3 }), fc.nat(3))
      .map(([data, at, added, removed]) =>
        Buffer.concat([data.subarray(0, at), added, data.subarray(at + removed)]),
      );
    const option = fc.constantFrom(0, 3, 4, 5, 6, 8, 9, 10, 11, 12, 2 ** 32 - 1);
    await fc.assert(
      fc.asyncProperty(option, damaged, fc.nat(40), async (option, data, split) => {
        const bytes = encodeOption(option, data);
        await client.wire.write(bytes.subarray(0, split));
        await new Promise(setImmediate);
        client.socket.write(bytes.subarray(split));
        expect((await client.answer()).outcome).toMatch(
          /^(ACK|UNSUP|POLICY|INVALID|UNKNOWN|EXT_HEADER_REQD)$/,
        );
      }),
      { seed: 1, numRuns: 1000 },
    );
    expect((await client.option(OPT.GO, infoData(""))).outcome).toBe("ACK");
  });
});

describe("metadata contexts", () => {
  it("are listed by wildcard, but selected only by name", async () => {
    const client = await RawClient.greeted((await serve({ "": disk() })).tcp);
    await client.option(OPT.STRUCTURED);
    const names = async (option, ...queries) =>
      (await client.option(option, contextData("", ...queries))).items.map((item) =>
        item.toString("utf8", 4),
      );
    expect(await names(OPT.LIST_META)).toEqual(["base:allocation", ...CONTEXTS]);
    expect(await names(OPT.LIST_META, "qemu:", "x-other:")).toEqual(CONTEXTS);
    expect(await names(OPT.LIST_META, "base:", "qemu:dirty-bitmap:")).toEqual([
      "base:allocation",
      ...CONTEXTS.slice(0, 2),
    ]);
    expect(await names(OPT.SET_META, "base:", "qemu:", CONTEXTS[1], CONTEXTS[1])).toEqual([CONTEXTS[1]]);
    expect(await names(OPT.SET_META)).toEqual([]);
  });

  it.each([
    ["a later selection fails", Buffer.alloc(1)],
    ["it was made for another export", contextData("other", "base:allocation")],
  ])("selection is void if %s", async (_name, later) => {
    const client = await RawClient.greeted((await serve({ "": disk(), other: disk() })).tcp);
    await client.option(OPT.STRUCTURED);
    await client.option(OPT.SET_META, contextData("", "base:allocation"));
    await client.option(OPT.SET_META, later);
    await client.option(OPT.GO, infoData(""));
    client.send({ type: CMD.STATUS, length: 1 });
    expect((await client.chunk()).body.readUInt32BE()).toBe(22);
  });
});

describe.skipIf(missing("openssl"))("STARTTLS", () => {
  it("is the only way on when TLS is required", async () => {
    const tls = { ...new TestAuthority(scratchDirectory()).server(), required: true };
    const client = await RawClient.greeted((await serve({ "": disk() }, { tls })).tcp);
    for (const option of [OPT.LIST, OPT.GO, OPT.STRUCTURED, 99]) {
      expect((await client.option(option)).outcome).toBe("TLS_REQD");
    }
    client.socket.write(encodeOption(OPT.EXPORT_NAME));
    expect(await client.hungUp()).toBe(0);
  });

  it("erases what was negotiated, and plain text that came behind it", async () => {
    const tls = new TestAuthority(scratchDirectory()).server();
    const client = await RawClient.greeted((await serve({ "": disk() }, { tls })).tcp);
    await client.option(OPT.STRUCTURED);
    client.socket.write(Buffer.concat([encodeOption(OPT.STARTTLS), encodeOption(OPT.STRUCTURED)]));
    await client.answer();
    await client.wire.upgrade(async (socket) => {
      const secure = connectTls({ socket, ca: tls.ca, servername: "localhost" });
      await once(secure, "secureConnect");
      return secure;
    });
    expect((await client.option(OPT.STARTTLS)).outcome).toBe("INVALID");
    await client.option(OPT.GO, infoData(""));
    client.send({ type: CMD.READ, length: 1 });
    expect((await client.reply(1)).errno).toBe(0);
  });

  it.each(["leaves", "sends rubbish"])(
    "frees the place of a client that %s instead of finishing it",
    async (how) => {
      const tls = new TestAuthority(scratchDirectory()).server();
      const { tcp, uri } = await serve({ "": disk() }, { tls, limits: { maxConnections: 1 } });
      const client = await RawClient.greeted(tcp);
      await client.option(OPT.STARTTLS);
      if (how === "leaves") client.socket.end();
      else client.socket.write(Buffer.alloc(100, "x"));
      await expect.poll(() => NbdClient.list(uri()), { timeout: 20_000 }).toEqual([""]);
    },
  );
});

describe("listening", () => {
  it("works on IPv6, and names a mapped IPv4 peer by its IPv4 address", async ({ skip }) => {
    const peers: NbdPeer[] = [];
    const { server } = await serve({ "": { ...disk(), connected: ({ peer }) => peers.push(peer) } });
    for (const host of ["::1", "::ffff:127.0.0.1"]) {
      const endpoint = await server.listen({ host, port: 0 }).catch(() => skip("this machine has no IPv6"));
      await (await NbdClient.connect(formatNbdUri({ ...endpoint, exportName: "" }))).close();
    }
    expect(peers.map(({ address }) => address)).toEqual(["::1", "127.0.0.1"]);
  });

  it("refuses an address in use, a path that would be cut, and senseless limits", async () => {
    const { server, tcp, directory } = await serve({});
    await expect(server.listen(tcp)).rejects.toMatchObject({ code: "EADDRINUSE" });
    await expect(server.listen({ path: `${directory}/${"x".repeat(108)}` })).rejects.toThrow(
      "longer than 107 bytes",
    );
    const exports = { list: () => [], open: () => undefined };
    expect(() => new NbdServer({ exports, limits: { maxConnections: 0 } })).toThrow("maxConnections must be");
  });
});
