/** `demo-commands PID [SERVE ARGUMENTS]`: once that daemon is ready, prints what to try. */
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { dataDirectory, socketPath } from "../protocol/control/location.js";
import { Daemon } from "./rigs/daemon.js";
import { RETROLUN_BIN } from "./rigs/project.js";
import { unixUri } from "./rigs/sockets.js";

function quoted(text: string): string {
  return /^[\w/.@:-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

const { values, positionals } = parseArgs({ options: { data: { type: "string" } }, strict: false });
const pid = Number(positionals[0]);

async function servedDirectory(): Promise<string> {
  const directory = dataDirectory(typeof values.data === "string" ? values.data : undefined);
  const daemon = new Daemon({ directory });
  // Another daemon may hold the directory, and then ours is about to be refused.
  while ((await daemon.call("status").catch(() => undefined))?.pid !== pid) {
    process.kill(pid, 0);
    await sleep(100);
  }
  return directory;
}

// A daemon that cannot start says why itself.
const directory = await servedDirectory().catch(() => process.exit());
const socket = socketPath(directory, "nbd");
const sudo = process.getuid?.() === 0 ? "" : "sudo ";

console.log(`
The LUN "demo" is served at ${unixUri(socket, "demo")}

In another terminal, look at it (Debian package libnbd-bin):
  nbdinfo ${quoted(unixUri(socket, "demo"))}

Mount it (Debian package nbd-client):
  ${sudo}modprobe nbd
  ${sudo}nbd-client -unix ${quoted(socket)} /dev/nbd0 -name demo
  ${sudo}mkfs.ext4 /dev/nbd0    # the first time only
  ${sudo}mount /dev/nbd0 /mnt

Take a snapshot, and look at that:
  node ${quoted(RETROLUN_BIN)} snapshot create demo@first --data ${quoted(directory)}
  nbdinfo ${quoted(unixUri(socket, "demo@first"))}

Unmount it before you stop the daemon with Ctrl-C:
  ${sudo}umount /mnt
  ${sudo}nbd-client -disconnect /dev/nbd0
`);
