import { readFileSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { describe, expect, test } from "vitest";
import { fio } from "../../scripts/rigs/fio.js";
import { TestAuthority } from "../support/certificates.js";
import { freePort, startDaemon } from "../support/daemon.js";
import { Random } from "../support/random.js";
import { scratchDirectory } from "../support/scratch.js";
import { missing, unavailable } from "../support/tools.js";
import { dataRanges, MIB, nbdinfo, qemuIo } from "./clients.js";

const LUN = ["--lun", "db:32M"];

/** 32 MiB: data, zeroes, data that ends inside a block, and a hole. */
function sampleImage() {
  const path = join(scratchDirectory(), "sample.img");
  const random = new Random(1);
  writeFileSync(
    path,
    Buffer.concat([random.bytes(9 * MIB), Buffer.alloc(5 * MIB), random.bytes(7 * MIB + 77)]),
  );
  truncateSync(path, 32 * MIB);
  return path;
}

describe.skipIf(missing("nbdinfo", "nbdcopy", "qemu-img", "qemu-io", "fio"))("real clients", () => {
  test("nbdinfo sees a LUN's abilities, and a snapshot as read-only", async () => {
    const daemon = await startDaemon(LUN);
    await daemon.cli("snapshot", "create", "db@s");

    expect((await nbdinfo(daemon.uri("db"))).exports[0]).toMatchObject({
      "export-size": 32 * MIB,
      is_read_only: false,
      can_flush: true,
      can_fua: true,
      can_trim: true,
      can_zero: true,
      can_multi_conn: true,
      contexts: expect.arrayContaining(["base:allocation"]),
    });
    expect((await nbdinfo(daemon.uri("db@s"))).exports[0].is_read_only).toBe(true);
    expect((await execa("nbdinfo", ["--list", daemon.uri("")])).stdout).toContain('export="db"');
    await expect(nbdinfo(daemon.uri("absent"))).rejects.toMatchObject({ exitCode: 1 });
  });

  test("nbdcopy copies in and out over 4 connections, across a restart", async () => {
    const daemon = await startDaemon(LUN);
    const [source, copy] = [sampleImage(), join(scratchDirectory(), "copy.img")];
    await execa("nbdcopy", ["--connections=4", "--threads=4", "--flush", source, daemon.uri("db")]);
    await daemon.restart();
    await execa("nbdcopy", ["--connections=4", "--threads=4", daemon.uri("db"), copy]);

    expect(readFileSync(copy).equals(readFileSync(source))).toBe(true);
  });

  test("qemu-img converts in and out, and compare tells a snapshot from a changed LUN", async () => {
    const daemon = await startDaemon(LUN);
    const [source, copy] = [sampleImage(), join(scratchDirectory(), "copy.qcow2")];
    const compare = async (other) =>
      (await execa("qemu-img", ["compare", "-f", "raw", source, other], { reject: false })).exitCode;
    await execa("qemu-img", ["convert", "-n", "-f", "raw", "-O", "raw", source, daemon.uri("db")]);
    await daemon.cli("snapshot", "create", "db@s");
    await qemuIo(daemon.uri("db"), "write -P 1 30M 1");
    await execa("qemu-img", ["convert", "-f", "raw", "-O", "qcow2", daemon.uri("db@s"), copy]);

    expect(await compare(daemon.uri("db@s"))).toBe(0);
    expect(await compare(copy)).toBe(0);
    expect(await compare(daemon.uri("db"))).toBe(1);
  });

  test("qemu-io writes, zeroes and discards at any alignment", async () => {
    const daemon = await startDaemon(LUN);
    const uri = daemon.uri("db");
    await qemuIo(
      uri,
      "write -P 1 0 3M",
      "write -f -P 2 4095 3",
      "write -z 9000 100",
      "discard 1M 1M",
      "flush",
    );
    await qemuIo(uri, "read -P 1 0 4095", "read -P 2 4095 3", "read -P 1 4098 4902", "read -P 0 9000 100");
    await qemuIo(uri, "read -P 1 9100 4096", "read -P 0 1M 1M", "read -P 1 2M 1M");

    expect(await dataRanges(uri)).toEqual([
      [0, MIB],
      [2 * MIB, MIB],
    ]);
  });

  test("fio verifies writes of mixed sizes from 4 connections, also after a restart", async () => {
    const daemon = await startDaemon(LUN);
    const job = { rw: "randwrite", bsrange: "512-64k", iodepth: 16, verify: "crc32c" };
    const quarters = { numjobs: 4, size: "8M", offset_increment: "8M" };
    expect((await fio(daemon.uri("db"), { ...job, ...quarters })).writtenBytes).toBe(32 * MIB);
    await daemon.restart();
    await fio(daemon.uri("db"), { ...job, ...quarters, verify_only: true });
  });

  describe.skipIf(missing("openssl"))("over TLS", () => {
    test("a certificate host gets what is unmasked to it, and nobody else does", async () => {
      const authority = new TestAuthority(scratchDirectory());
      const { certPath, keyPath, caPath } = authority.server();
      const address = `127.0.0.1:${await freePort()}`;
      const tls = ["--tls-cert", certPath, "--tls-key", keyPath, "--tls-ca", caPath];
      const daemon = await startDaemon([...LUN, "--listen", address, ...tls]);
      const uriOf = (client) => `nbds://${address}/db?tls-certificates=${client.directory}`;
      const [alpha, beta] = [uriOf(authority.client("alpha")), uriOf(authority.client("beta"))];
      await daemon.cli("host", "add", "alpha", "--cert-name", "alpha");
      await expect(nbdinfo(alpha)).rejects.toMatchObject({ exitCode: 1 });
      await daemon.cli("unmask", "db", "--host", "alpha");

      expect((await nbdinfo(alpha)).TLS).toBe(true);
      const source = sampleImage();
      await execa("nbdcopy", [source, alpha]);
      await execa("qemu-img", ["compare", "-f", "raw", "-F", "raw", source, daemon.uri("db")]);
      await expect(nbdinfo(beta)).rejects.toMatchObject({ exitCode: 1 });
      await expect(nbdinfo(`nbd://${address}/db`)).rejects.toMatchObject({ exitCode: 1 });
    });
  });

  describe("over IPv6", async () => {
    const port = await freePort("::1").catch(() => undefined);

    test.skipIf(!port && unavailable("IPv6 on loopback"))("an address host reads and writes", async () => {
      const daemon = await startDaemon([...LUN, "--listen", `[::1]:${port}`]);
      const uri = `nbd://[::1]:${port}/db`;
      await expect(nbdinfo(uri)).rejects.toMatchObject({ exitCode: 1 });
      await daemon.cli("host", "add", "six", "--address", "::1/128");
      await daemon.cli("unmask", "db", "--host", "six");
      await qemuIo(uri, "write -P 6 0 1M");
      await qemuIo(daemon.uri("db"), "read -P 6 0 1M");
    });
  });
});
