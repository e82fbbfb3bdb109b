import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer, request } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { execa } from "execa";
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from "vitest";
import { NbdClient } from "../../protocol/nbd/index.js";
import { listObjects } from "../../protocol/storage/object-storage.js";
import { S3Storage } from "../../protocol/storage/s3-storage.js";
import { awsEnvironment, clientConfig, createBucket } from "../../scripts/rigs/bucket.js";
import { CEPH_TOOLS, type S3Server, startCeph } from "../../scripts/rigs/ceph.js";
import { fio } from "../../scripts/rigs/fio.js";
import { startDaemon } from "../support/daemon.js";
import { scratchDirectory } from "../support/scratch.js";
import { missing } from "../support/tools.js";
import { MIB, qemuIo } from "./clients.js";

const patience = { timeout: 50_000, interval: 100 };

describe.skipIf(missing(...CEPH_TOOLS, "fio", "qemu-io"))("a journal on Ceph", { timeout: 180_000 }, () => {
  let ceph: S3Server;
  let directory: string;

  beforeAll(async () => {
    directory = mkdtempSync(join(tmpdir(), "retrolun-ceph-"));
    ceph = await startCeph(directory);
    await createBucket(ceph, "journals");
  }, 300_000);

  afterAll(async () => {
    await ceph?.stop();
    rmSync(directory, { recursive: true, force: true });
  });

  function serve(prefix: string, args: string[] = [], env = {}) {
    return startDaemon(["--remote", `s3://journals/${prefix}`, ...args], {
      env: { ...awsEnvironment(ceph), ...env },
    });
  }

  /** Ceph behind a relay that can answer in its place, or drop a header. */
  async function relay() {
    const faults = { status: 0, dropsConditions: false, AWS_ENDPOINT_URL: "" };
    const server = createServer((incoming, outgoing) => {
      if (faults.status) return incoming.resume().on("end", () => outgoing.writeHead(faults.status).end());
      if (faults.dropsConditions && incoming.headers["if-none-match"])
        return incoming.resume().on("end", () => outgoing.end());
      const onward = request(
        ceph.endpoint + incoming.url,
        { method: incoming.method, headers: incoming.headers },
        (answer) => answer.pipe(outgoing.writeHead(answer.statusCode!, answer.headers)),
      );
      incoming.pipe(onward.on("error", () => outgoing.destroy()));
    });
    await once(server.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => void server.close().closeAllConnections());
    return Object.assign(faults, { AWS_ENDPOINT_URL: `http://127.0.0.1:${server.address().port}` });
  }

  test("brings everything back on an empty machine after sync, encrypted and compressed", async () => {
    const [key, wrongKey] = ["key", "wrong"].map((name) => join(scratchDirectory(), name));
    writeFileSync(key, `${"ab".repeat(32)}\n`);
    writeFileSync(wrongKey, "cd".repeat(32));
    const first = await serve("whole", ["--lun", "db:64M", "--key-file", key, "--compress"]);
    await qemuIo(first.uri("db"), "write -P 1 0 8M");
    await first.call("snapshot.create", { snapshots: ["db@one"] });
    await qemuIo(first.uri("db"), "write -P 2 0 4M");
    const { seq } = await first.call("status");
    await first.call("bookmark.add", { target: "db", attributes: { path: "/a" } });
    await first.cli("host", "add", "backup", "--address", "127.0.0.9/32");
    await first.cli("unmask", "db", "--host", "backup");
    await qemuIo(first.uri("db"), "write -P 3 0 1M");
    await first.cli("sync");
    const status = await first.json("status");
    expect(status.remote).toMatchObject({
      role: "writer",
      publishedSeq: status.seq,
      lagBytes: 0,
      lagSeconds: 0,
    });
    await first.kill();
    rmSync(first.directory, { recursive: true });

    await expect(serve("whole", ["--take-over", "--key-file", wrongKey])).rejects.toThrow(
      /key does not open/,
    );
    writeFileSync(key, `\ufeff${"ab".repeat(32)}\r\n`);
    const second = await serve("whole", ["--take-over", "--key-file", key]);
    await qemuIo(second.uri("db"), "read -P 3 0 1M", "read -P 2 1M 3M", "read -P 1 4M 4M", "read -P 0 8M 1M");
    await qemuIo(second.uri("db@one"), "read -P 1 0 8M");
    for (const point of [`db@seq:${seq}`, "db@bookmark:path=/a"])
      await qemuIo(second.uri(point), "read -P 2 0 4M");
    expect((await second.call("lun.show", { name: "db" })).hosts.map(({ host }) => host)).toEqual([
      "local",
      "backup",
    ]);
    const told = first.service.output + second.service.output + JSON.stringify(status);
    for (const secret of [ceph.secretAccessKey, ceph.accessKeyId, "abab"]) expect(told).not.toContain(secret);
  });

  test("holds a prefix of the writes without sync", async () => {
    const first = await serve("prefix", ["--lun", "db:64M", "--upload-interval", "1s"]);
    const writer = await NbdClient.connect(first.uri("db"));
    const stamp = (count) => Buffer.alloc(4096, `${count} `);
    let written = 0;
    const writing = (async () => {
      for (; ; written++) await writer.write((written % 1000) * 4096, stamp(written));
    })().catch(() => {});
    await vi.waitFor(
      async () => expect((await first.call("status")).remote.publishedSeq).toBeGreaterThan(1100),
      patience,
    );
    await first.kill();
    await writing;

    const second = await serve("prefix", ["--take-over"]);
    const reader = await NbdClient.connect(second.uri("db"));
    const bytes = Buffer.alloc(1000 * 4096);
    await reader.read(0, bytes);
    await reader.close();
    const found = Array.from({ length: 1000 }, (_, block) =>
      Number.parseInt(bytes.toString("latin1", block * 4096, block * 4096 + 20), 10),
    );
    const last = Math.max(...found);
    expect(last).toBeLessThanOrEqual(written);
    const expected = found.map((_, block) => stamp(last - ((last - block) % 1000)));
    expect(bytes.equals(Buffer.concat(expected))).toBe(true);
  });

  test("serves a LUN four times its cache to fio, from within the limit", async () => {
    const daemon = await serve("large", ["--lun", "db:128M", "--local-size", "32M"]);
    let isDone = false;
    const job = { rw: "randwrite", bs: "64k", iodepth: 8, size: 128 * MIB, verify: "crc32c" };
    const verifying = fio(daemon.uri("db"), job).finally(() => {
      isDone = true;
    });
    let peakBytes = 0;
    while (!isDone) {
      const { stdout } = await execa("du", ["-sB1", daemon.directory], { reject: false });
      peakBytes = Math.max(peakBytes, Number.parseInt(stdout, 10));
    }
    await verifying;
    expect(peakBytes).toBeGreaterThan(8 * MIB);
    expect(peakBytes).toBeLessThanOrEqual(32 * MIB);
  });

  test("has one writer, and any number of readers", async () => {
    const rivals = await Promise.allSettled(
      [1, 2].map(() => serve("one", ["--lun", "db:8M", "--upload-interval", "1s"])),
    );
    expect(rivals.map(({ status }) => status).sort()).toEqual(["fulfilled", "rejected"]);
    const former = rivals.find(({ status }) => status === "fulfilled").value;
    await former.call("sync");
    const [heir, reader] = [
      await serve("one", ["--take-over"]),
      await serve("one", ["--read-only", "--upload-interval", "1s"]),
    ];
    await qemuIo(former.uri("db"), "write -P 1 0 4k").catch(() => {});
    await vi.waitFor(async () => expect((await former.call("status")).remote.role).toBe("fenced"), patience);
    await expect(qemuIo(former.uri("db"), "write -P 1 0 4k")).rejects.toThrow();
    await qemuIo(heir.uri("db"), "read -P 0 0 4k", "write -P 2 4k 4k");
    await heir.call("snapshot.create", { snapshots: ["db@s"] });
    await heir.call("sync");

    await vi.waitFor(
      async () => expect((await reader.call("snapshot.list")).snapshots).toHaveLength(1),
      patience,
    );
    const client = await NbdClient.connect(reader.uri("db"));
    const bytes = Buffer.alloc(8192);
    await client.read(0, bytes);
    expect([client.readOnly, bytes[0], bytes[4096]]).toEqual([true, 0, 2]);
    await heir.call("mask", { name: "db", host: "local" });
    await heir.call("sync");
    await vi.waitFor(() => expect(client.read(0, bytes)).rejects.toThrow(), patience);
    await client.close().catch(() => {});
    expect((await reader.tryCli("lun", "create", "other", "1M")).stderr).toMatch(/only reads/);
  });

  test("goes on locally through 5xx answers, and catches up by itself", async () => {
    const faults = await relay();
    const { AWS_ENDPOINT_URL } = faults;
    const daemon = await serve("outage", ["--lun", "db:8M", "--upload-interval", "1s"], { AWS_ENDPOINT_URL });
    faults.status = 503;
    await qemuIo(daemon.uri("db"), "write -P 1 0 1M", "flush", "read -P 1 0 1M");
    await vi.waitFor(async () => expect((await daemon.call("status")).remote.error).toMatch(/503/), patience);
    expect((await daemon.call("status")).remote.lagBytes).toBeGreaterThanOrEqual(MIB);
    expect((await daemon.tryCli("sync", "--timeout", "1s")).exitCode).toBe(1);
    faults.status = 0;
    await vi.waitFor(async () => expect((await daemon.call("status")).remote.lagBytes).toBe(0), patience);

    faults.dropsConditions = true;
    await expect(serve("careless", [], { AWS_ENDPOINT_URL })).rejects.toThrow(/ignores conditional writes/);
  });

  test("names what is wrong with the bucket or the credentials", async () => {
    await expect(serve("x", [], { AWS_SECRET_ACCESS_KEY: "wrong" })).rejects.toThrow(
      /403 SignatureDoesNotMatch/,
    );
    await expect(serve("x", ["--remote", "s3://absent"])).rejects.toThrow(/NoSuchBucket/);
    await expect(serve("x", ["--take-over"])).rejects.toThrow(/holds no store/);
  });

  test("lists in pages, and reads ranges to the end of an object", async () => {
    const storage = new S3Storage("S3://journals//pages/", clientConfig(ceph));
    onTestFinished(() => storage.close());
    const keys = Array.from({ length: 1010 }, (_, index) => `a b/${String(index).padStart(4, "0")}`);
    for (let first = 0; first < keys.length; first += 16) {
      await Promise.all(keys.slice(first, first + 16).map((key) => storage.put(key, Buffer.from(key))));
    }
    const listed = [];
    for await (const { key } of listObjects(storage, "a b/")) listed.push(key);
    expect(listed).toEqual(keys);
    const range = async (offsetBytes) =>
      (await storage.get(keys[7], { offsetBytes, lengthBytes: 99 }))?.toString();
    expect([await range(4), await range(8), await storage.get("absent")]).toEqual(["0007", "", undefined]);
    expect(await storage.putIfAbsent(keys[0], Buffer.from("other"))).toBe(false);
  });
});
