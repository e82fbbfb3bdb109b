import { spawn } from "node:child_process";
import { once } from "node:events";
import { type BigIntStats, constants } from "node:fs";
import { type FileHandle, open, realpath, stat } from "node:fs/promises";
import { createServer } from "node:net";
import { basename, dirname, join, sep } from "node:path";
import { errorCode, errorMessage, RetrolunError } from "../../protocol/errors.js";
import { blockDeviceSize } from "../../protocol/file-device.js";
import { systemDisk } from "../disk/system-disk.js";
import type { Image, Images } from "./images.js";
import { deviceLabel, identityOf, isLocked, loopBacking, loopDeviceOver } from "./linux-devices.js";
import { unitAdvice } from "./unit-advice.js";

const IS_LINUX = process.platform === "linux";
const claimedHere = new Set<string>();

type Undo = () => unknown;

function inUse(path: string, how: string): RetrolunError {
  return new RetrolunError("IMAGE_IN_USE", `cannot use ${path}: ${how}`);
}

function unusable(path: string, why: string): RetrolunError {
  return new RetrolunError("IMAGE_UNUSABLE", `cannot use ${path}: ${why}`);
}

function explained(path: string, error: unknown): Error {
  if (error instanceof RetrolunError) return error;
  switch (errorCode(error)) {
    case "EEXIST":
      return new RetrolunError("IMAGE_EXISTS", `${path} exists and would be overwritten; choose a new name`);
    case "EBUSY":
      return inUse(path, "it is mounted, attached or otherwise in use; unmount or release it first");
    case "EADDRINUSE":
      return inUse(path, "another retrolun daemon has attached it; delete that LUN first");
    case "ENOENT":
      return unusable(path, `no such file or directory; check the path${unitAdvice(path)}`);
    case "EACCES":
    case "EPERM":
    case "EROFS":
      return unusable(
        path,
        `the daemon may not write to it; check its owner and permissions${unitAdvice(path)}`,
      );
    default:
      return unusable(path, errorMessage(error));
  }
}

/** An abstract socket name is a lock that other daemons see, and that ends with this process. */
async function lock(path: string, identity: string, undo: Undo[]): Promise<void> {
  if (claimedHere.has(identity)) throw inUse(path, "it is attached already, perhaps under another name");
  claimedHere.add(identity);
  undo.push(() => claimedHere.delete(identity));
  if (!IS_LINUX) return;
  const server = createServer((socket) => socket.destroy()).unref();
  await once(server.listen(`\0retrolun-image-${identity}`), "listening");
  undo.push(() => new Promise((closed) => server.close(closed)));
}

/** Node has no `fallocate` either, so util-linux's program gets the descriptor. */
async function punchHole(handle: FileHandle, offsetBytes: number, lengthBytes: number): Promise<boolean> {
  const range = ["--offset", `${offsetBytes}`, "--length", `${lengthBytes}`];
  try {
    const child = spawn("fallocate", ["--punch-hole", ...range, "/proc/self/fd/0"], {
      stdio: [handle.fd, "ignore", "ignore"],
    });
    const [code] = await once(child, "exit");
    return code === 0;
  } catch {
    return false;
  }
}

async function refuseOtherUsers(path: string, stats: BigIntStats): Promise<void> {
  const loop = await loopDeviceOver(stats);
  if (loop) throw inUse(path, `${loop} is set up on it; unmount that and run "losetup -d ${loop}"`);
  if (await isLocked(stats)) throw inUse(path, "another program has locked it; stop that program first");
}

async function take(path: string, flags: number): Promise<Image> {
  const undo: Undo[] = [];
  const release = async (): Promise<void> => {
    for (const step of undo.splice(0).reverse()) await step();
  };
  try {
    const handle = await open(path, flags, 0o600);
    undo.push(() => handle.close());
    const stats = await handle.stat({ bigint: true });
    await lock(path, identityOf(stats), undo);
    const backing = await loopBacking(stats);
    if (backing) await lock(path, backing, undo);
    await refuseOtherUsers(path, stats);
    // Through the descriptor, so that it is the very file that was checked.
    const file = await systemDisk.open(IS_LINUX ? `/proc/self/fd/${handle.fd}` : path, "write");
    undo.push(() => file.close());
    const isFile = stats.isFile();
    return {
      kind: isFile ? "file" : "device",
      file,
      sizeBytes: isFile ? Number(stats.size) : await blockDeviceSize(file),
      label: isFile ? `${stats.ino}-${stats.birthtimeNs}` : await deviceLabel(stats),
      async stamp(): Promise<string | undefined> {
        const { size, mtimeNs } = await handle.stat({ bigint: true });
        return isFile ? `${size}-${mtimeNs}` : undefined;
      },
      syncStamp: () => handle.sync(),
      punchHole: (offsetBytes, lengthBytes) => punchHole(handle, offsetBytes, lengthBytes),
      release,
    };
  } catch (error) {
    await release();
    throw error;
  }
}

export const systemImages: Images = {
  async claim(path: string): Promise<Image> {
    try {
      // Before opening, which alone can block on a pipe or start a tape drive.
      const stats = await stat(path);
      if (!stats.isFile() && !stats.isBlockDevice())
        throw unusable(path, "it is neither a file nor a block device");
      // Linux refuses O_EXCL on a device that is mounted or claimed, and refuses those while we hold it.
      return await take(path, constants.O_RDWR | (stats.isFile() ? 0 : constants.O_EXCL));
    } catch (error) {
      throw explained(path, error);
    }
  },

  async create(path: string): Promise<Image> {
    try {
      return await take(path, constants.O_RDWR | constants.O_CREAT | constants.O_EXCL);
    } catch (error) {
      throw explained(path, error);
    }
  },
};

/** Refuses a path that leads, through any symbolic links, into one of the directories. */
export async function refuseInside(path: string, directories: readonly string[]): Promise<void> {
  const real = (name: string): Promise<string> =>
    realpath(name).catch(async () => join(await real(dirname(name)), basename(name)));
  for (const directory of directories) {
    if ((await real(path)).startsWith((await real(directory)) + sep)) {
      throw unusable(path, `${directory} is for the daemon's own files; choose a path outside it`);
    }
  }
}
