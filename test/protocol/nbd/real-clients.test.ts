import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { describe, expect, it } from "vitest";
import type { NbdPeer } from "../../../protocol/nbd/index.js";
import { TestAuthority } from "../../support/certificates.js";
import { MemoryDevice } from "../../support/memory-device.js";
import { Random } from "../../support/random.js";
import { scratchDirectory } from "../../support/scratch.js";
import { missing } from "../../support/tools.js";
import { erraticDevice, sparseBytes } from "./devices.js";
import { KIB, MIB, serve } from "./serve.js";

const BITMAP = "qemu:dirty-bitmap:monday";

function withBitmap() {
  const device = new MemoryDevice(MIB);
  device.bytes.fill(1, 64 * KIB, 128 * KIB);
  const status = async (offset) =>
    offset < MIB / 2
      ? [{ lengthBytes: MIB / 2 - offset, flags: 1 }]
      : [{ lengthBytes: MIB - offset, flags: 0 }];
  return {
    device,
    readOnly: true,
    description: "a disk",
    listContexts: () => [BITMAP],
    openContext: async () => ({ status }),
  };
}

async function nbdsh(script: string): Promise<string> {
  return (await execa("/usr/bin/python3", ["-m", "nbd", "-c", script])).stdout;
}

describe.skipIf(missing("nbdinfo", "nbdcopy", "nbdsh"))("libnbd", () => {
  it("lists exports with their abilities and contexts", async () => {
    const { tcpUri } = await serve({
      "dïsk one": withBitmap(),
      two: { device: new MemoryDevice(1001), readOnly: false },
    });
    const { exports } = JSON.parse((await execa("nbdinfo", ["--list", "--json", tcpUri()])).stdout);
    expect((await execa("nbdinfo", [tcpUri("dïsk one")])).stdout).toContain("description: a disk");
    expect(exports).toMatchObject([
      {
        "export-name": "dïsk one",
        is_read_only: true,
        contexts: ["base:allocation", BITMAP],
      },
      {
        "export-size": 1001,
        block_size_minimum: 1,
        block_size_preferred: 4096,
        block_size_maximum: 32 * MIB,
        ...Object.fromEntries(
          ["cache", "df", "fast_zero", "flush", "fua", "multi_conn", "trim", "zero"].map((name) => [
            `can_${name}`,
            true,
          ]),
        ),
      },
    ]);
  });

  it("maps allocation and a dirty bitmap", async () => {
    const { uri } = await serve({ "": withBitmap() });
    const map = async (context) =>
      JSON.parse((await execa("nbdinfo", [`--map=${context}`, "--json", uri()])).stdout).map((one) => [
        one.length / KIB,
        one.type,
      ]);
    expect(await map("base:allocation")).toEqual([
      [64, 3],
      [64, 0],
      [896, 3],
    ]);
    expect(await map(BITMAP)).toEqual([
      [512, 1],
      [512, 0],
    ]);
  });

  it.each([4 * KIB, 256 * KIB, 4 * MIB])(
    "copies in and out on 4 connections in requests of %i bytes",
    async (size) => {
      const content = sparseBytes(24 * MIB + 123);
      const device = erraticDevice(Buffer.alloc(content.length, 0xff));
      const { uri, tcpUri, directory, problems } = await serve(device);
      const [source, copy] = [join(directory, "source"), join(directory, "copy")];
      writeFileSync(source, content);
      const flags = ["--connections=4", "--threads=4", `--request-size=${size}`];
      await execa("nbdcopy", [...flags, "--flush", source, uri()]);
      expect(device.memory.bytes.equals(content)).toBe(true);
      await execa("nbdcopy", [...flags, "--no-extents", tcpUri(), copy]);
      expect(readFileSync(copy).equals(content)).toBe(true);
      expect(problems).toEqual([]);
    },
  );

  it.each([
    ["structured replies", ""],
    ["simple replies", "h.set_request_structured_replies(False)"],
    ["EXPORT_NAME", "h.set_handshake_flags(0)"],
  ])("moves 32 MiB at once, and gets the specified errors, with %s", async (_name, setup) => {
    const { uri } = await serve(erraticDevice(33 * MIB));
    const output = await nbdsh(`
import os
${setup}
h.set_strict_mode(0)
h.connect_uri(${JSON.stringify(uri())})
size = h.get_size()
data = os.urandom(32 << 20)
h.pwrite(data, 7, nbd.CMD_FLAG_FUA)
h.cache(4096, 0)
for attempt in [
    lambda: h.pread(2, size - 1), lambda: h.pwrite(b"x" * 100000, size - 1), lambda: h.zero(2, size - 1),
    lambda: h.trim(2, size - 1), lambda: h.pread(1, 2**64 - 1), lambda: h.pwrite(b"x", 8, 0x4000),
    lambda: h.block_status(1, 0, lambda *a: 0),
]:
    try: attempt()
    except nbd.Error as error: print(error.errno)
print(h.pread(32 << 20, 7) == data)`);
    expect(output.split("\n").join(" ")).toBe("EINVAL ENOSPC ENOSPC EINVAL EINVAL EINVAL EINVAL True");
  });

  it("gets holes for zeroes, unless it asks for one piece", async () => {
    const { uri } = await serve({ "": withBitmap() });
    const output = await nbdsh(`
h.connect_uri(${JSON.stringify(uri())})
def chunk(data, offset, status, error): print(offset >> 10, len(data) >> 10, "hole" if status == nbd.READ_HOLE else "data")
h.pread_structured(80 << 10, 56 << 10, chunk)
h.pread_structured(1 << 20, 0, chunk, nbd.CMD_FLAG_DF)`);
    expect(output.split("\n")).toEqual(["56 8 hole", "64 64 data", "128 8 hole", "0 1024 data"]);
  });

  it("has all its writes carried out when it disconnects without waiting for them", async () => {
    const device = erraticDevice(MIB);
    const { uri } = await serve(device, { limits: { maxRequestsInFlight: 1 } });
    await nbdsh(`
h.connect_uri(${JSON.stringify(uri())})
for index in range(256): h.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(b"x" * 4096)), index * 4096)
h.shutdown()`);
    expect(device.memory.bytes.equals(Buffer.alloc(MIB, "x"))).toBe(true);
  });
});

describe.skipIf(missing("qemu-img", "qemu-io"))("QEMU", () => {
  it("converts an image and finds it identical", async () => {
    const content = sparseBytes(24 * MIB);
    const device = erraticDevice(Buffer.alloc(content.length, 0xff));
    const { uri, tcpUri, directory } = await serve(device);
    const source = join(directory, "source");
    writeFileSync(source, content);
    await execa("qemu-img", ["convert", "-n", "-W", "-f", "raw", "-O", "raw", source, uri()]);
    expect(device.memory.bytes.equals(content)).toBe(true);
    const { stdout } = await execa("qemu-img", ["compare", "-f", "raw", "-F", "raw", source, tcpUri()]);
    expect(stdout).toBe("Images are identical.");
  });

  it("writes, zeroes and discards at any alignment", async () => {
    const device = new MemoryDevice(MIB);
    const { uri } = await serve(device);
    const commands = [
      "write -f -P 7 1 300000",
      "write -z 11 5000",
      "discard 65536 8192",
      "flush",
      "read -P 7 5011 999",
    ];
    await execa("qemu-io", ["-f", "raw", "-d", "unmap", ...commands.flatMap((one) => ["-c", one]), uri()]);
    const expected = Buffer.alloc(MIB).fill(7, 1, 300001).fill(0, 11, 5011).fill(0, 65536, 73728);
    expect(device.bytes.equals(expected)).toBe(true);
  });
});

describe.skipIf(missing("openssl", "nbdsh", "qemu-img"))("TLS", () => {
  it("serves libnbd and QEMU, and names the certificates that the CA signed", async () => {
    const authority = new TestAuthority(scratchDirectory());
    const client = authority.client("alpha", ["alpha.example", "beta.example"]);
    const peers: NbdPeer[] = [];
    const device = erraticDevice(8 * MIB);
    const { uri, tcp, tcpUri, directory } = await serve(
      { "": { device, readOnly: false, connected: ({ peer }) => peers.push(peer) } },
      { tls: { ...authority.server(), required: true } },
    );
    const content = new Random(3).bytes(8 * MIB);
    const source = join(directory, "source");
    writeFileSync(source, content);
    await execa("qemu-img", [
      ...["convert", "-n", "--object", `tls-creds-x509,id=tls,endpoint=client,dir=${client.directory}`],
      ...[
        "-f",
        "raw",
        source,
        "--target-image-opts",
        `driver=nbd,host=${tcp.host},port=${tcp.port},tls-creds=tls`,
      ],
    ]);
    const output = await nbdsh(`
h.set_tls_certificates(${JSON.stringify(client.directory)})
h.connect_uri(${JSON.stringify(tcpUri("", true))})
print(h.pread(8 << 20, 0) == open(${JSON.stringify(source)}, "rb").read())
h.shutdown()`);
    expect(output).toBe("True");
    await expect(nbdsh(`h.connect_uri(${JSON.stringify(tcpUri())})`)).rejects.toThrow(/TLS/);
    await nbdsh(`h.connect_uri(${JSON.stringify(uri())})`);
    const secure = {
      transport: "tcp",
      address: "127.0.0.1",
      tls: true,
      certificateNames: ["alpha", "alpha.example", "beta.example"],
    };
    expect(peers).toMatchObject([secure, secure, { transport: "unix", tls: false, certificateNames: [] }]);
  });
});
