import { constants, existsSync } from "node:fs";
import { mkdir, open, readdir, readFile, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { quote } from "../../protocol/control/text.js";
import { errorCode, errorMessage, RetrolunError } from "../../protocol/errors.js";
import { runTool } from "./tools.js";

const CAP_SYS_ADMIN = 21n;
/** The kernel does not remember what a device is connected to, so that is noted here until the next boot. */
const NOTES = "/run/retrolun-devices";

/** What the user asked for. */
export interface Source {
  readonly data: string;
  readonly point: string;
}

export interface DeviceOptions {
  readonly readOnly?: boolean;
  readonly blockSize: string;
}

/** `again` is the user's command, to suggest with sudo. */
export async function requireDriver(again: string): Promise<void> {
  if (process.platform !== "linux") {
    throw new RetrolunError(
      "NO_NBD_DRIVER",
      'only Linux has /dev/nbd; give "retrolun uri" to another client',
    );
  }
  const [, capabilities = "0"] = /^CapEff:\s*(\w+)/m.exec(await readFile("/proc/self/status", "utf8")) ?? [];
  if (!existsSync("/sys/module/nbd")) {
    const message = 'the kernel\'s nbd module is not loaded; run "sudo modprobe nbd", outside any container';
    throw new RetrolunError("NO_NBD_DRIVER", message);
  }
  if (((BigInt(`0x${capabilities}`) >> CAP_SYS_ADMIN) & 1n) === 0n) {
    throw new RetrolunError("PERMISSION_DENIED", `NBD devices need root (CAP_SYS_ADMIN); run: sudo ${again}`);
  }
}

/** Resolves to the device's path. */
export async function connectDevice(
  source: Source,
  { socket, exportName }: { socket: string; exportName: string },
  { readOnly, blockSize }: DeviceOptions,
): Promise<string> {
  // With no device named, the kernel picks a free one, which no other connect can race for.
  // With one connection and no timeout, it waits for a slow request instead of failing the device.
  const args = [
    "-unix",
    socket,
    "-name",
    exportName,
    "-block-size",
    blockSize,
    ...(readOnly ? ["-readonly"] : []),
  ];
  const output = await runTool("nbd-client", args);
  const [, name] = /\/dev\/(nbd\d+)/.exec(output) ?? [];
  if (!name) throw new RetrolunError("TOOL_FAILED", `nbd-client named no device, but said ${quote(output)}`);
  // Without its note the device still works, and can be disconnected by its path.
  await mkdir(NOTES, { recursive: true, mode: 0o700 })
    .then(async () => writeFile(join(NOTES, name), await noteFor(name, source)))
    .catch(() => {});
  return `/dev/${name}`;
}

/** The process that connected the device tells this connection from a later one. */
async function noteFor(name: string, { data, point }: Source): Promise<string> {
  return JSON.stringify([await readFile(`/sys/block/${name}/pid`, "utf8"), data, point]);
}

/** Takes a device's path, or a point as it was given to `connectDevice`. */
export async function findDevice(source: Source): Promise<string> {
  const [, named] = /^\/dev\/(nbd\d+)$/.exec(source.point) ?? [];
  if (named && existsSync(`/sys/block/${named}/pid`)) return named;
  const found: string[] = [];
  for (const name of await readdir(NOTES).catch(() => [])) {
    const expected = await noteFor(name, source).catch(() => undefined);
    if (expected === (await readFile(join(NOTES, name), "utf8").catch(() => ""))) found.push(name);
  }
  if (found.length === 1) return found[0]!;
  const problem = found.length > 0 ? `is connected as ${found.join(" and ")}` : "is not connected";
  throw new RetrolunError(
    "DEVICE_NOT_FOUND",
    `${quote(source.point)} ${problem}; name a device, like /dev/nbd0`,
  );
}

/** Unless `force`, it refuses a device that is mounted or whose cached writes cannot be stored. */
export async function disconnectDevice(name: string, force: boolean): Promise<string> {
  const path = `/dev/${name}`;
  try {
    // An exclusive open fails while the device or one of its partitions is mounted, swap, or under LVM.
    const handle = await open(path, constants.O_RDONLY | (force ? 0 : constants.O_EXCL));
    await handle.sync().finally(() => handle.close());
  } catch (error) {
    const problem =
      errorCode(error) === "EBUSY"
        ? "is in use; unmount it first, or"
        : `cannot be flushed (${errorMessage(error)});`;
    if (!force)
      throw new RetrolunError("DEVICE_IN_USE", `${path} ${problem} add --force to disconnect it anyway`);
  }
  await runTool("nbd-client", ["-disconnect", path]);
  await rm(join(NOTES, name), { force: true });
  return path;
}
