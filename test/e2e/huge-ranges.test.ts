import { execa } from "execa";
import { describe, expect, test } from "vitest";
import { directoryBytes } from "../../scripts/rigs/usage.js";
import { startDaemon } from "../support/daemon.js";
import { missing } from "../support/tools.js";
import { dataRanges, MIB, qemuIo } from "./clients.js";

const TIB = 1024 ** 4;

/** libnbd sends each call as one request, however long; QEMU would split it. */
function nbdsh(uri, script) {
  return execa("nbdsh", ["-u", uri, "-c", script], { env: { PATH: `/usr/bin:${process.env.PATH}` } });
}

describe.skipIf(missing("nbdsh", "nbdinfo", "qemu-io")).each(["trim", "zero"])("a huge %s", (command) => {
  test.for([2 ** 31, 2 ** 32 - 512])("of %i bytes past 1 TiB clears just its range", async (length) => {
    const daemon = await startDaemon(["--lun", "db:2T"]);
    const uri = daemon.uri("db");
    const start = TIB + 3 * MIB;
    const [middle, end, alias] = [start + 2 ** 30, start + length, start % 2 ** 32];
    await qemuIo(uri, ...[start - 8192, middle, end - 8192, alias].map((at) => `write -P 9 ${at} 16k`));
    await nbdsh(uri, `h.${command}(${length}, ${start})`);
    await daemon.restart();

    await qemuIo(uri, ...[start, middle, end - 8192].map((at) => `read -P 0 ${at} 8k`));
    await qemuIo(uri, ...[start - 8192, end, alias].map((at) => `read -P 9 ${at} 8k`));
    expect(await directoryBytes(daemon.directory)).toBeLessThan(256 * MIB);
  });

  test("of a whole never-written 2 TiB LUN, twice, stores no data", async () => {
    const daemon = await startDaemon(["--lun", "db:2T"]);
    await nbdsh(daemon.uri("db"), `for piece in range(2048): h.${command}(2**31, piece % 1024 * 2**31)`);

    expect(await dataRanges(daemon.uri("db"))).toEqual([]);
    expect(await directoryBytes(daemon.directory)).toBeLessThan(256 * MIB);
  });
});
