import { execFileSync, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { open } from "node:fs/promises";
import { createServer } from "node:net";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { OldBlockReader } from "../../../providers/raw/index.js";
import { MemoryDevice } from "../../support/memory-device.js";
import { Random } from "../../support/random.js";
import { scratchDirectory } from "../../support/scratch.js";
import { findTool, missing, unavailable } from "../../support/tools.js";
import { contentOf, copyContent, openRig, takeCopy } from "./rig.js";

const MIB = 2 ** 20;

async function setUp(sizeBytes = 65_536 + 7) {
  const directory = scratchDirectory();
  const path = join(directory, "disk.img");
  const content = new Random(1).bytes(sizeBytes);
  fs.writeFileSync(path, content);
  const start = async () => {
    const rig = await openRig({
      directory: join(directory, "state"),
      reservedDirectories: [join(directory, "store")],
    });
    onTestFinished(() => rig.attachments.close());
    return rig;
  };
  return { directory, path, content, start, rig: await start() };
}

const refusal = (reason, message = /./) => ({ reason, message: expect.stringMatching(message) });

test("a file is served in place across restarts, and detaching leaves it", async () => {
  const { directory, path, content, rig, start } = await setUp();
  const { information } = await rig.attachments.attach("a", path);
  await rig.device.write(content.length - 3, Buffer.from("end"));
  content.write("end", content.length - 3);
  await rig.attachments.close();
  const { attachments, device } = await start();
  expect(attachments.lun("a")).toMatchObject({ path, kind: "file", state: "ok", information });
  expect((await contentOf(device)).equals(content)).toBe(true);
  await attachments.detach("a");
  expect(() => device.write(0, Buffer.from("x"))).toThrow(/no longer attached/);
  expect(fs.readFileSync(path).equals(content)).toBe(true);
  expect(fs.readdirSync(join(directory, "state"))).toEqual([]);
  await attachments.attach("b", path);
});

test("a file attached under any name, and what is no image, are refused", async () => {
  const { directory, path, rig } = await setUp();
  const at = (name) => join(directory, name);
  await rig.attachments.attach("a", path);
  fs.symlinkSync(path, at("soft"));
  fs.linkSync(path, at("hard"));
  fs.writeFileSync(at("empty"), "");
  fs.mkdirSync(at("store"));
  fs.writeFileSync(at("store/log"), "x");
  fs.symlinkSync(at("store/log"), at("inside"));
  const before = fs.readdirSync(at("state"));
  for (const [other, cause] of [
    [path, /already as "a"/],
    [at("soft"), /another name/],
    [at("hard"), /another name/],
    [at("empty"), /is empty/],
    [at("missing"), /no such file/],
    [at("inside"), /daemon's own files/],
    [directory, /neither a file nor/],
    ["disk.img", /absolute/],
  ]) {
    await expect(rig.attachments.attach("b", other)).rejects.toThrow(cause);
  }
  await expect(rig.attachments.attach("a", at("empty"))).rejects.toMatchObject(refusal("LUN_EXISTS"));
  expect(fs.readdirSync(at("state"))).toEqual(before);
});

test("a file that another daemon holds is refused", async () => {
  const { path, rig } = await setUp();
  const { dev, ino } = fs.statSync(path, { bigint: true });
  const otherDaemon = createServer().listen(`\0retrolun-image-file-${dev}-${ino}`);
  onTestFinished(() => otherDaemon.close());
  await once(otherDaemon, "listening");
  await expect(rig.attachments.attach("a", path)).rejects.toMatchObject(
    refusal("IMAGE_IN_USE", /another retrolun/),
  );
});

test("a missing file makes the LUN offline, and its snapshots return with it", async () => {
  const { path, content, rig, start } = await setUp();
  await rig.attachments.attach("a", path);
  const copy = await takeCopy(rig.cbw);
  await rig.device.trim(0, 10_000);
  await rig.attachments.close();
  fs.renameSync(path, `${path}.away`);
  const { attachments, cbw, warnings } = await start();
  expect(warnings).toEqual([expect.stringMatching(/"a" is offline.*no such file/)]);
  await expect(cbw.openTarget(copy)).rejects.toMatchObject(refusal("COPY_UNUSABLE", /offline/));
  await expect(attachments.detach("a")).rejects.toMatchObject(refusal("LUN_HAS_SNAPSHOTS"));
  fs.renameSync(`${path}.away`, path);
  expect((await attachments.reopen("a")).state).toBe("ok");
  expect((await copyContent(cbw, copy)).equals(content)).toBe(true);
});

test.each(["stopped", "running"])(
  "a change while the daemon is %s makes snapshots suspect",
  async (state) => {
    const { path, content, rig, start } = await setUp();
    await rig.attachments.attach("a", path);
    const copy = await takeCopy(rig.cbw);
    if (state === "stopped") await rig.attachments.close();
    fs.utimesSync(path, 1, 1);
    await rig.attachments.close();
    const { attachments, cbw, device } = await start();
    await expect(cbw.openTarget(copy)).rejects.toMatchObject(refusal("COPY_UNUSABLE", /another program/));
    await device.zero(0, 10_000);
    await attachments.trustSnapshots("a");
    expect((await copyContent(cbw, copy)).equals(content)).toBe(true);
  },
);

test("resizing the file loses its snapshots for good, and new ones work", async () => {
  const { path, rig, start } = await setUp();
  await rig.attachments.attach("a", path);
  const lost = await takeCopy(rig.cbw);
  await rig.attachments.close();
  fs.truncateSync(path, 8 * 2 ** 30);
  const { attachments, cbw, device } = await start();
  await attachments.trustSnapshots("a");
  await expect(cbw.openTarget(lost)).rejects.toThrow(/resized/);
  const offset = 5 * 2 ** 30 - 2;
  await device.write(offset, Buffer.from("first"));
  const target = await cbw.openTarget(await takeCopy(cbw));
  await device.write(offset, Buffer.from("later"));
  const found = Buffer.alloc(5);
  await target.read(offset, found);
  expect(`${found}`).toBe("first");
});

test("a mirror never overwrites or removes a file that it did not make", async () => {
  const { directory, path, rig, start } = await setUp();
  const [mirror, link] = [join(directory, "mirror"), join(directory, "link")];
  await rig.attachments.attach("a", path);
  fs.symlinkSync(mirror, link);
  for (const taken of [link, directory]) {
    await expect(rig.attachments.addMirror("a", taken)).rejects.toMatchObject(refusal("IMAGE_EXISTS"));
  }
  await rig.attachments.addMirror("a", mirror);
  await expect(rig.attachments.attach("b", mirror)).rejects.toMatchObject(refusal("IMAGE_IN_USE"));
  await rig.attachments.close();
  fs.renameSync(mirror, `${mirror}.away`);
  fs.writeFileSync(mirror, "precious");
  const { attachments } = await start();
  expect(attachments.lun("a").mirrors).toMatchObject([{ state: "failed" }]);
  await attachments.detach("a");
  expect(fs.readFileSync(mirror, "utf8")).toBe("precious");
});

test("a bulk copy made during writes differs from the snapshot until the old blocks are laid over it", async () => {
  const { path, content, rig } = await setUp(MIB + 100);
  const { statePrefix } = await rig.attachments.attach("a", path);
  const { setId } = await takeCopy(rig.cbw);
  const random = new Random(2);
  const bulk = new MemoryDevice(content.length);
  const source = await open(path);
  for (let offset = 0; offset < content.length; offset += MIB / 8) {
    const writes = Array.from({ length: 16 }, () =>
      rig.device.write(random.below(MIB - 5000), random.bytes(5100)),
    );
    await Promise.all([...writes, source.read(bulk.bytes.subarray(offset, offset + MIB / 8))]);
    if (offset === MIB / 2) await takeCopy(rig.cbw);
  }
  await source.close();
  expect(bulk.bytes.equals(content)).toBe(false);
  const reader = await OldBlockReader.open(statePrefix, setId);
  expect(reader.durableBytes).toBe(rig.attachments.lun("a").oldBlockBytes);
  await reader.layOver(bulk);
  await reader.close();
  expect(bulk.bytes.equals(content)).toBe(true);
});

describe.skipIf(missing("fallocate", "flock"))("with util-linux", () => {
  test("a large fast zero frees space, and a small trim takes none", async () => {
    const { path, content, rig } = await setUp(9 * MIB);
    await rig.attachments.attach("a", path);
    await rig.device.zero(5, 8 * MIB + 10, { fast: true });
    await rig.device.trim(MIB, 4 * MIB);
    expect(fs.statSync(path).blocks * 512).toBeLessThan(2 * MIB);
    expect(fs.readFileSync(path).equals(content.fill(0, 5, 8 * MIB + 15))).toBe(true);
  });

  test("a file that another program has locked is refused", async () => {
    const { path, rig } = await setUp();
    const holder = spawn(findTool("flock"), [path, "sh", "-c", "echo locked; cat"]);
    onTestFinished(() => void holder.stdin.end());
    await once(holder.stdout, "data");
    await expect(rig.attachments.attach("a", path)).rejects.toMatchObject(refusal("IMAGE_IN_USE", /locked/));
  });
});

const lacksLoops = () =>
  missing("losetup", "mke2fs", "mount", "umount") ||
  ((process.getuid() !== 0 || spawnSync(findTool("losetup"), ["-f"]).status !== 0) &&
    unavailable("loop devices"));

describe.skipIf(lacksLoops())("a loop device", () => {
  const run = (tool, ...parameters) =>
    execFileSync(findTool(tool), parameters, { encoding: "utf8", stdio: "pipe" }).trim();

  async function setUpLoop() {
    const context = await setUp(9 * MIB);
    const loop = run("losetup", "--find", "--show", context.path);
    onTestFinished(() => void run("losetup", "-d", loop));
    return { ...context, loop };
  }

  test("is served, trimmed and copied, and its backing file is refused", async () => {
    const { path, content, rig, loop } = await setUpLoop();
    await expect(rig.attachments.attach("b", path)).rejects.toMatchObject(
      refusal("IMAGE_IN_USE", /losetup -d/),
    );
    expect(await rig.attachments.attach("a", loop)).toMatchObject({ kind: "device", sizeBytes: 9 * MIB });
    await expect(rig.attachments.attach("b", path)).rejects.toMatchObject(refusal("IMAGE_IN_USE"));
    const copy = await takeCopy(rig.cbw);
    await rig.device.trim(3, 8 * MIB);
    await rig.device.flush();
    expect((await copyContent(rig.cbw, copy)).equals(content)).toBe(true);
    expect(fs.readFileSync(path).equals(content.fill(0, 3, 8 * MIB + 3))).toBe(true);
  });

  test("cannot be mounted while attached, nor attached while mounted", async () => {
    const { directory, rig, loop } = await setUpLoop();
    const mountPoint = join(directory, "mnt");
    fs.mkdirSync(mountPoint);
    run("mke2fs", "-qF", "-t", "ext4", loop);
    await rig.attachments.attach("a", loop);
    expect(() => run("mount", loop, mountPoint)).toThrow(/busy/);
    await rig.attachments.detach("a");
    run("mount", loop, mountPoint);
    onTestFinished(() => void run("umount", mountPoint));
    await expect(rig.attachments.attach("a", loop)).rejects.toMatchObject(refusal("IMAGE_IN_USE", /mounted/));
  });

  test("is offline once its name leads to another disk", async () => {
    const { path, rig, loop, start } = await setUpLoop();
    await rig.attachments.attach("a", loop);
    await rig.attachments.close();
    // The backing file's name is what identifies a loop device.
    fs.renameSync(path, `${path}.other`);
    expect((await start()).attachments.lun("a").problem).toMatch(/not the device that was attached/);
  });
});
