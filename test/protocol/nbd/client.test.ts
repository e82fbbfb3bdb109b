import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import {
  DeviceError,
  formatNbdUri,
  NbdClient,
  type NbdClientOptions,
  type NbdPeer,
} from "../../../protocol/nbd/index.js";
import { TestAuthority } from "../../support/certificates.js";
import { MemoryDevice } from "../../support/memory-device.js";
import { Random } from "../../support/random.js";
import { scratchDirectory } from "../../support/scratch.js";
import { missing } from "../../support/tools.js";
import { erraticDevice, ScheduledDevice } from "./devices.js";
import { KIB, MIB, serve } from "./serve.js";

const SIZE = 6 * MIB;

async function connect(uri: string, options?: NbdClientOptions) {
  const client = await NbdClient.connect(uri, options);
  onTestFinished(() => client.close());
  return client;
}

/** Runs a server until the test ends, and gives its URI. */
async function start(program: "nbdkit" | "qemu-nbd", args: string[], exportName = "") {
  const directory = scratchDirectory();
  const [path, pidFile] = [join(directory, "socket"), join(directory, "pid")];
  const own =
    program === "nbdkit" ? ["-f", "-U", path, "-P", pidFile] : ["-t", "-k", path, "--pid-file", pidFile];
  const child = execa(program, [...own, ...args], { reject: false });
  onTestFinished(async () => {
    child.kill("SIGKILL");
    await child;
  });
  await vi.waitFor(() => readFileSync(pidFile), { timeout: 30_000, interval: 10 });
  return formatNbdUri({ path, exportName });
}

/** Rounds of overlapping, unaligned operations that are all in flight at once, against a model. */
async function exercise(client: NbdClient, rounds = 4) {
  const random = new Random(7);
  const model = Buffer.alloc(client.sizeBytes);
  for (let round = 0; round < rounds; round++) {
    const operations = Array.from({ length: 24 }, async () => {
      const length = random.below(random.pick([600, 70 * KIB, 70 * KIB, 3 * MIB]));
      const offset = random.below(random.pick([2000, model.length - length + 1]));
      const range = model.subarray(offset, offset + length);
      const kind = random.pick(["write", "write", "read", "read", "zero", "trim"]);
      if (kind === "read") {
        const [expected, actual] = [Buffer.from(range), Buffer.alloc(length, 0xee)];
        await client.read(offset, actual);
        expect(actual.equals(expected)).toBe(true);
      } else if (kind === "write") {
        const data = random.bytes(length);
        data.copy(range);
        await client.write(offset, data);
      } else {
        range.fill(0);
        await client[kind](offset, length);
      }
    });
    await Promise.all(operations);
    await client.flush();
  }
  const content = Buffer.alloc(model.length, 0xee);
  await client.read(0, content);
  expect(content.equals(model)).toBe(true);
  for (let offset = 1; offset < model.length; ) {
    for (const { lengthBytes, zero } of await client.extents(offset, model.length - offset)) {
      if (zero)
        expect(model.subarray(offset, offset + lengthBytes).equals(Buffer.alloc(lengthBytes))).toBe(true);
      offset += lengthBytes;
      expect(offset).toBeLessThanOrEqual(model.length);
    }
  }
}

describe("against our server", () => {
  it.each([true, false])("matches a model, with extended headers: %s", async (extendedHeaders) => {
    const { tcpUri, problems } = await serve(erraticDevice(SIZE + 1));
    await exercise(await connect(tcpUri(), { extendedHeaders }), 12);
    expect(problems).toEqual([]);
  });

  it.each([true, false])(
    "zeroes terabytes far beyond 4 GiB, with extended headers: %s",
    async (extendedHeaders) => {
      const zeroed: number[][] = [];
      const device = Object.assign(new ScheduledDevice(0), {
        sizeBytes: 2 ** 48,
        zero: (offset, length) => void zeroed.push([offset, length]),
        extents: async (_offset, lengthBytes) => [{ lengthBytes, hole: true, zero: true }],
      });
      const client = await connect((await serve(device)).uri(), { extendedHeaders });
      await client.trim(2 ** 47 + 2 ** 31 + 1, 2 ** 40);
      const step = extendedHeaders ? 2 ** 40 : 2 ** 30;
      expect(zeroed).toEqual(
        Array.from({ length: 2 ** 40 / step }, (_, index) => [2 ** 47 + 2 ** 31 + 1 + index * step, step]),
      );
      expect(await client.extents(2 ** 47, 2 ** 40)).toEqual([{ lengthBytes: step, hole: true, zero: true }]);
    },
  );

  it("passes on a device's errors and stays usable", async () => {
    const device = new ScheduledDevice(4 * MIB, (perform, call) => {
      if (call === "write 0") throw new DeviceError("ENOSPC", "the pool is full\x1b[2J");
      return [`read ${256 * KIB}`, `read ${MIB}`].includes(call)
        ? Promise.reject(new Error("/secret/path"))
        : perform();
    });
    const { uri, problems } = await serve(device);
    const client = await connect(uri());
    await expect(client.write(0, Buffer.alloc(1))).rejects.toMatchObject({
      code: "ENOSPC",
      message: "the NBD server answered ENOSPC: the pool is full [2J",
    });
    await expect(client.read(256 * KIB, Buffer.alloc(1))).rejects.toMatchObject({
      code: "EIO",
      message: "the NBD server answered EIO",
    });
    for (const offset of [0, 256 * KIB])
      await expect(client.read(offset, Buffer.alloc(3 * MIB))).rejects.toMatchObject({ code: "EIO" });
    await expect(client.read(4 * MIB, Buffer.alloc(1))).rejects.toMatchObject({ code: "EINVAL" });
    await client.write(1, Buffer.from("x"));
    expect(device.memory.bytes.toString("latin1", 1, 2)).toBe("x");
    expect(problems[0]).toContain("the pool is full");
  });

  it("fails all pending and later operations when the connection is lost", async () => {
    const device = new ScheduledDevice(MIB);
    const { uri, server } = await serve(device);
    const client = await connect(uri());
    const release = device.hold();
    const pending = Promise.allSettled([
      client.write(0, Buffer.alloc(9)),
      client.read(0, Buffer.alloc(9)),
      client.flush(),
    ]);
    await expect.poll(() => device.calls).toContain("write 0");
    server.connections()[0].cut();
    expect(await pending).toMatchObject(Array(3).fill({ reason: { code: "EIO" } }));
    await expect(client.flush()).rejects.toThrow("connection is lost");
    await client.closed;
    release();
  });

  it("gives up on a silent server if asked to", async () => {
    const device = new ScheduledDevice(MIB);
    const client = await connect((await serve(device)).uri(), { silenceTimeoutMs: 30 });
    const release = device.hold();
    await expect(client.flush()).rejects.toThrow("silent for 30 ms");
    release();
  });

  it("finishes its operations before closing, and takes none after", async () => {
    const device = erraticDevice(MIB);
    const client = await connect((await serve(device)).uri());
    const writes = [1, 2, 3].map((value) => client.write(0, Buffer.alloc(MIB, value)));
    await client.close();
    expect(device.memory.bytes.equals(Buffer.alloc(MIB, 3))).toBe(true);
    await Promise.all(writes);
    await expect(client.flush()).rejects.toMatchObject({ code: "ESHUTDOWN" });
  });

  it("says why it cannot connect", async () => {
    const { uri, path } = await serve(new MemoryDevice(1));
    await expect(connect(uri("other"))).rejects.toMatchObject({ reason: "NBD_NO_EXPORT" });
    await expect(connect(uri(), { contexts: ["qemu:none"] })).rejects.toMatchObject({
      reason: "NBD_NO_CONTEXT",
    });
    await expect(connect(uri("", true))).rejects.toThrow("does not offer TLS");
    await expect(connect(formatNbdUri({ path: `${path}x`, exportName: "" }))).rejects.toMatchObject({
      reason: "NBD_UNREACHABLE",
    });
  });
});

describe.skipIf(missing("openssl"))("TLS with our server", () => {
  it("verifies both sides, and takes new certificates", async () => {
    const [authority, stranger] = [
      new TestAuthority(scratchDirectory()),
      new TestAuthority(scratchDirectory()),
    ];
    const { ca } = authority;
    const own = authority.server();
    const forged = { ...stranger.client("alpha"), ca };
    const peers: NbdPeer[] = [];
    const { server, uri, tcpUri, problems } = await serve(
      { "": { device: erraticDevice(SIZE), readOnly: false, connected: ({ peer }) => peers.push(peer) } },
      { tls: own },
    );
    await exercise(await connect(tcpUri("", true), { tls: { ca } }));
    await connect(uri("", true), { tls: forged });
    await connect(`${uri("", true)}&tls-verify-peer=0`);
    expect(peers).toMatchObject(Array(3).fill({ tls: true, certificateNames: [] }));
    for (const tls of [{ ca: stranger.ca }, { ca, servername: "other.example" }, {}]) {
      await expect(connect(tcpUri("", true), { tls })).rejects.toThrow(/TLS failed: .*certificate/);
    }

    expect(() => server.setTls({ ...own, key: forged.key })).toThrow("cannot use the TLS settings");
    server.setTls({ ...own, requiredOnUnix: true, requireClientCertificate: true });
    await expect(connect(uri())).rejects.toThrow("requires TLS");
    for (const tls of [{ ca }, forged]) await expect(connect(uri(), { tls })).rejects.toThrow("cannot use");
    expect(
      problems.filter((problem) => problem.includes("no certificate that the CA verifies")),
    ).toHaveLength(2);
    await connect(uri(), { tls: authority.client("alpha") });
    expect(peers.slice(3)).toMatchObject([{ certificateNames: ["alpha"] }]);
  });
});

describe.skipIf(missing("nbdkit", "openssl"))("against nbdkit", () => {
  const memory = ["memory", String(SIZE)];
  const strictBlocks = ["blocksize-minimum=4096", "blocksize-maximum=65536", "blocksize-error-policy=error"];

  it.each([
    ["as it comes", memory],
    ["without structured replies", ["--no-sr", ...memory]],
    ["with unfixed newstyle", ["--mask-handshake=0", ...memory]],
    ["with strict block sizes", ["--filter=blocksize-policy", ...memory, ...strictBlocks]],
    ["without a zero command", ["--filter=nozero", ...memory]],
  ])("matches a model %s", async (_name, args) => {
    await exercise(await connect(await start("nbdkit", args)));
  });

  // In this mode nbdkit 1.32 rejects the flush and zero commands that it advertises.
  it("reads and writes after an oldstyle greeting", async () => {
    const client = await connect(await start("nbdkit", ["--oldstyle", ...memory]));
    const target = Buffer.alloc(4);
    await client.write(SIZE - 3, Buffer.from("end"));
    await client.read(SIZE - 4, target);
    expect([client.sizeBytes, target.toString()]).toEqual([SIZE, "\0end"]);
  });

  it("zeroes fast only where the server can promise it", async () => {
    const [able, unable] = [
      await connect(await start("nbdkit", memory)),
      await connect(await start("nbdkit", ["--filter=nozero", ...memory])),
    ];
    await able.zero(0, MIB, { fast: true });
    await expect(unable.zero(0, MIB, { fast: true })).rejects.toMatchObject({ code: "ENOTSUP" });
  });

  it("works over TLS with a client certificate", async () => {
    const authority = new TestAuthority(scratchDirectory());
    const tls = ["--tls=require", "--tls-verify-peer", `--tls-certificates=${authority.server().directory}`];
    const uri = await start("nbdkit", [...tls, ...memory]);
    await expect(connect(uri)).rejects.toThrow("requires TLS");
    await exercise(await connect(uri, { tls: authority.client("alpha") }));
  });
});

describe.skipIf(missing("qemu-nbd", "qemu-img", "qemu-io", "openssl"))("against qemu-nbd", () => {
  async function image() {
    const path = join(scratchDirectory(), "disk.qcow2");
    await execa("qemu-img", ["create", "-f", "qcow2", path, String(SIZE)]);
    return path;
  }

  it("lists the export and matches a model", async () => {
    const uri = await start(
      "qemu-nbd",
      ["--discard=unmap", "--cache=unsafe", "-x", "a b", "-D", "text", await image()],
      "a b",
    );
    expect(await NbdClient.list(uri)).toEqual(["a b"]);
    const client = await connect(uri);
    expect(client.description).toBe("text");
    await exercise(client);
  });

  it("reads a dirty bitmap of a read-only export", async () => {
    const path = await image();
    await execa("qemu-img", ["bitmap", "--add", path, "b"]);
    await execa("qemu-io", ["-c", "write 64k 128k", path]);
    const context = "qemu:dirty-bitmap:b";
    const client = await connect(await start("qemu-nbd", ["-r", "-B", "b", path]), { contexts: [context] });
    expect(await client.status(context, 0, 256 * KIB)).toEqual([
      { lengthBytes: 64 * KIB, flags: 0 },
      { lengthBytes: 128 * KIB, flags: 1 },
      { lengthBytes: 64 * KIB, flags: 0 },
    ]);
    await expect(client.trim(0, 1)).rejects.toMatchObject({ code: "EPERM" });
  });

  it("works over TLS with a client certificate", async () => {
    const authority = new TestAuthority(scratchDirectory());
    const path = join(scratchDirectory(), "disk.raw");
    writeFileSync(path, Buffer.alloc(SIZE));
    const credentials = `tls-creds-x509,id=tls,endpoint=server,dir=${authority.server().directory}`;
    const uri = await start("qemu-nbd", [
      "--object",
      credentials,
      "--tls-creds=tls",
      "--cache=unsafe",
      "-f",
      "raw",
      path,
    ]);
    await exercise(await connect(uri, { tls: authority.client("alpha") }));
  });
});
