import { existsSync } from "node:fs";
import { execa } from "execa";
import { describe, expect, test } from "vitest";
import { fio, fioArguments } from "../../scripts/rigs/fio.js";
import { startDaemon } from "../support/daemon.js";
import { Random } from "../support/random.js";
import { missing } from "../support/tools.js";
import { background, qemuIo, readBytes, withClient } from "./clients.js";

const ROUNDS = 5;
const ENTRY_BYTES = 4096;

function entry(index) {
  return new Random(index).bytes(ENTRY_BYTES);
}

describe.skipIf(missing("fio", "nbdcopy", "qemu-io"))("kill -9", () => {
  test("under fio loses nothing that was flushed", { timeout: 180_000 }, async () => {
    const daemon = await startDaemon(["--lun", "db:64M", "--lun", "ledger:1G"]);
    const random = new Random(7);
    const settled = (round) => ({
      rw: "randwrite",
      iodepth: 16,
      offset: `${round * 4}M`,
      size: "4M",
      verify: "crc32c",
    });
    const endless = { rw: "randwrite", iodepth: 32, offset: "32M", size: "32M", time_based: 1, runtime: 120 };
    let flushedEntries = 0;

    for (let round = 0; round < ROUNDS; round++) {
      await fio(daemon.uri("db"), { ...settled(round), do_verify: 0 });
      const { seq } = await daemon.call("status");
      const load = background("fio", fioArguments(daemon.uri("db"), { ...endless, rate_iops: 20_000 }));
      await load.until("it wrote", async () => (await daemon.call("status")).seq > seq + 1000);

      const killAt = flushedEntries + random.between(5, 60);
      const ledger = withClient(daemon.uri("ledger"), async (client) => {
        for (;;) {
          await client.write(flushedEntries * ENTRY_BYTES, entry(flushedEntries));
          await client.flush();
          if (++flushedEntries === killAt) setTimeout(() => daemon.kill(), random.below(10));
        }
      });
      await expect(ledger).rejects.toMatchObject({ code: "EIO" });
      expect(await daemon.service.exited).toMatchObject({ signal: "SIGKILL" });
      await load.kill();
      await daemon.start();

      const expected = Buffer.concat(Array.from({ length: flushedEntries }, (_, index) => entry(index)));
      expect((await readBytes(daemon.uri("ledger"), 0, expected.length)).equals(expected)).toBe(true);
      // The ledger's flushes cover fio's earlier writes: the store keeps one order across LUNs.
      await fio(daemon.uri("db"), { ...settled(round), verify_only: true });
      await execa("nbdcopy", [daemon.uri("db"), "null:"]);
    }
    for (let round = 0; round < ROUNDS; round++)
      await fio(daemon.uri("db"), { ...settled(round), verify_only: true });
  });

  test("under QEMU with reconnect-delay pauses I/O until the daemon is back", async () => {
    const daemon = await startDaemon(["--lun", "db:8M"]);
    const options = `driver=nbd,server.type=unix,server.path=${daemon.nbdSocket},export=db,reconnect-delay=60`;
    const qemu = background("qemu-io", ["--image-opts", options]);
    const answered = (text) => qemu.until(text, () => qemu.output.includes(text));
    qemu.send("write -f -P 1 0 64k\n");
    await answered("bytes at offset 0");

    await daemon.kill();
    expect([daemon.nbdSocket, daemon.controlSocket].map(existsSync)).toEqual([true, true]);
    qemu.send("write -f -P 2 65536 64k\n");
    await daemon.start();
    await answered("bytes at offset 65536");

    await daemon.restart();
    qemu.send("write -f -P 3 131072 64k\n");
    await answered("bytes at offset 131072");
    await qemuIo(daemon.uri("db"), "read -P 1 0 64k", "read -P 2 64k 64k", "read -P 3 128k 64k");
  });
});
