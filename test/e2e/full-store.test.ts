import { mkdirSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { describe, expect, onTestFinished, test } from "vitest";
import { requireTool } from "../../scripts/rigs/find-tool.js";
import { directoryBytes } from "../../scripts/rigs/usage.js";
import { startDaemon } from "../support/daemon.js";
import { Random } from "../support/random.js";
import { scratchDirectory } from "../support/scratch.js";
import { missing, unavailable } from "../support/tools.js";
import { MIB, readBytes, withClient } from "./clients.js";

const LUNS = ["--lun", "kept:1G", "--lun", "filler:1G"];
const KEPT = new Random(1).bytes(2 * MIB);

async function smallFilesystem() {
  const directory = scratchDirectory();
  const [image, mountPoint] = [join(directory, "fs.img"), join(directory, "mnt")];
  writeFileSync(image, "");
  truncateSync(image, 256 * MIB);
  mkdirSync(mountPoint);
  await execa(requireTool("mke2fs"), ["-q", "-t", "ext4", "-b", "4096", "-m", "0", image]);
  await execa("mount", ["-o", "loop", image, mountPoint]);
  onTestFinished(async () => {
    await execa("umount", [mountPoint]);
  });
  return mountPoint;
}

function store(daemon, lun, offset, data) {
  return withClient(daemon.uri(lun), (client) => client.write(offset, data).then(() => client.flush()));
}

async function expectIntact(daemon, lun, offset, data) {
  expect((await readBytes(daemon.uri(lun), offset, data.length)).equals(data)).toBe(true);
}

/** Writes until it is refused, then checks that all but writing still works, also after a restart. */
async function fillUp(daemon) {
  const chunk = (index) => new Random(index).bytes(MIB);
  let stored = 0;
  const filling = (async () => {
    for (; stored < 512; stored++) await store(daemon, "filler", stored * MIB, chunk(stored));
  })();
  await expect(filling).rejects.toMatchObject({ code: "ENOSPC" });

  for (const restart of [false, true]) {
    if (restart) await daemon.restart();
    await expectIntact(daemon, "kept", 0, KEPT);
    for (let index = 0; index < stored; index++)
      await expectIntact(daemon, "filler", index * MIB, chunk(index));
    expect(await daemon.json("status")).toHaveProperty("seq");
    await daemon.cli("gc");
  }
  return stored;
}

async function deleteFiller(daemon) {
  await daemon.cli("lun", "delete", "filler");
  await daemon.cli("gc");
}

async function expectWritable(daemon) {
  const data = new Random(2).bytes(8 * MIB);
  // The store notices free space in the background.
  await expect.poll(() => store(daemon, "kept", 100 * MIB, data), { timeout: 30_000 }).toBeUndefined();
  await daemon.restart();
  await expectIntact(daemon, "kept", 100 * MIB, data);
  await expectIntact(daemon, "kept", 0, KEPT);
}

test("at --max-size, writes get ENOSPC until a LUN is deleted", async () => {
  const daemon = await startDaemon([...LUNS, "--max-size", "64M"]);
  await store(daemon, "kept", 0, KEPT);
  expect(await fillUp(daemon)).toBeGreaterThan(24);
  expect(await directoryBytes(daemon.directory)).toBeLessThanOrEqual(64 * MIB);
  await deleteFiller(daemon);
  await expectWritable(daemon);
});

const cannotMount = missing("mke2fs", "mount", "umount") || (process.getuid() !== 0 && unavailable("root"));

describe.skipIf(cannotMount)("on a small filesystem", { timeout: 120_000 }, () => {
  async function startOnSmallFilesystem() {
    const mountPoint = await smallFilesystem();
    const daemon = await startDaemon(LUNS, { directory: join(mountPoint, "data") });
    await store(daemon, "kept", 0, KEPT);
    return { daemon, ballast: join(mountPoint, "ballast") };
  }

  async function takeEveryByte(path) {
    const { stderr } = await execa("dd", ["if=/dev/zero", `of=${path}`, "bs=64k"], {
      reject: false,
      env: { LC_ALL: "C" },
    });
    expect(stderr).toContain("No space left");
  }

  test("that the store fills, writes get ENOSPC until a LUN is deleted", async () => {
    const { daemon } = await startOnSmallFilesystem();
    expect(await fillUp(daemon)).toBeGreaterThan(24);
    await deleteFiller(daemon);
    await expectWritable(daemon);
  });

  test("that another program fills to the last byte, writes resume when it gives the space back", async () => {
    const { daemon, ballast } = await startOnSmallFilesystem();
    await takeEveryByte(ballast);
    await fillUp(daemon);
    await deleteFiller(daemon);
    rmSync(ballast);
    await expectWritable(daemon);
  });
});
