import type { BigIntStats } from "node:fs";
import { readdir, readFile, stat } from "node:fs/promises";

// What /sys and /proc know of a file or block device. Where they are missing, every answer is "nothing".

async function readFact(path: string): Promise<string | undefined> {
  return (await readFile(path, "utf8").catch(() => undefined))?.replace(/\n$/, "");
}

/** Major and minor, as glibc packs them. */
function deviceNumbers(device: bigint): [bigint, bigint] {
  return [(device >> 8n) & 0xfffn, (device & 0xffn) | ((device >> 12n) & 0xffffff00n)];
}

const sysDirectory = (stats: BigIntStats): string => `/sys/dev/block/${deviceNumbers(stats.rdev).join(":")}`;

/** The same under every name of a file or device. */
export function identityOf(stats: BigIntStats): string {
  return stats.isBlockDevice() ? `device-${stats.rdev}` : `file-${stats.dev}-${stats.ino}`;
}

/** The identity of the file behind a loop device. */
async function backingIdentity(directory: string): Promise<string | undefined> {
  const path = await readFact(`${directory}/loop/backing_file`);
  const stats = path === undefined ? undefined : await stat(path, { bigint: true }).catch(() => undefined);
  return stats && identityOf(stats);
}

export async function loopBacking(stats: BigIntStats): Promise<string | undefined> {
  return stats.isBlockDevice() ? backingIdentity(sysDirectory(stats)) : undefined;
}

/** A loop device that is set up on this file or device. */
export async function loopDeviceOver(stats: BigIntStats): Promise<string | undefined> {
  for (const name of await readdir("/sys/block").catch(() => [])) {
    if (name.startsWith("loop") && (await backingIdentity(`/sys/block/${name}`)) === identityOf(stats)) {
      return `/dev/${name}`;
    }
  }
  return undefined;
}

/** QEMU, for one, locks the images that it has open. */
export async function isLocked(stats: BigIntStats): Promise<boolean> {
  const device = deviceNumbers(stats.dev).map((number) => number.toString(16).padStart(2, "0"));
  return (await readFact("/proc/locks"))?.includes(` ${device.join(":")}:${stats.ino} `) ?? false;
}

/** What tells one disk from another when their /dev names change places. */
export async function deviceLabel(stats: BigIntStats): Promise<string> {
  const directory = sysDirectory(stats);
  const partition = await readFact(`${directory}/partition`);
  for (const fact of ["dm/uuid", "wwid", "device/wwid", "serial", "loop/backing_file"]) {
    const value = (await readFact(`${directory}/${partition ? "../" : ""}${fact}`))?.trim();
    if (value) return partition ? `${value} partition ${partition}` : value;
  }
  return "";
}
