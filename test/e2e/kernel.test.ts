import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { GUEST_SERVER, GUEST_TOOLS, Guest } from "../../scripts/rigs/guest/guest.js";
import { obtainKernel } from "../../scripts/rigs/guest/kernel.js";
import { accepts } from "../../scripts/rigs/sockets.js";
import { startDaemon } from "../support/daemon.js";
import { scratchDirectory } from "../support/scratch.js";
import { missing, unavailable } from "../support/tools.js";
import { background, dataRanges, MIB } from "./clients.js";

const noGuest =
  missing(...GUEST_TOOLS, "nbdinfo", "qemu-nbd") ||
  (await obtainKernel().then(
    () => false,
    (error) => unavailable(`Debian's cloud kernel (${error.message})`),
  ));

const DISCONNECT = "/tools/nbd-client -d /dev/nbd0";
const HASHES = "cd /mnt; find . -type f | sort | xargs md5sum";

const connect = (name, options = "") =>
  `/tools/nbd-client ${GUEST_SERVER} /dev/nbd0 -name ${name} ${options}`;
const randomFile = (name, kib) => `dd if=/dev/urandom of=/mnt/${name} bs=1k count=${kib} 2>/dev/null`;
// Without noinit_itable, ext4 writes its inode table at a random later moment, which could hide what fstrim frees.
const FORMAT = "/tools/mke2fs -q -t ext4 -b 4096 /dev/nbd0; mount -o noinit_itable /dev/nbd0 /mnt";

async function boot(nbdSocket) {
  const guest = await Guest.boot({ directory: scratchDirectory(), nbdSocket });
  onTestFinished(() => guest.powerOff());
  return guest;
}

/** The hashes of an export's files, once e2fsck has found it clean. */
async function checkedHashes(guest, name) {
  await guest.run(`${connect(name)}; /tools/e2fsck -fn /dev/nbd0; mount -o ro /dev/nbd0 /mnt`);
  const hashes = await guest.run(HASHES);
  await guest.run(`umount /mnt; ${DISCONNECT}`);
  return hashes;
}

describe.skipIf(noGuest)("the Linux kernel with nbd-client", { timeout: 300_000 }, () => {
  test("keeps ext4 through fstrim and a restart, and a snapshot keeps the earlier files", async () => {
    const daemon = await startDaemon(["--lun", "db:128M"]);
    const allocatedBytes = async () =>
      (await dataRanges(daemon.uri("db"))).reduce((sum, [, length]) => sum + length, 0);
    const guest = await boot(daemon.nbdSocket);
    await guest.run(`${connect("db")}; ${FORMAT}; mkdir /mnt/small
      for n in $(seq 20); do echo $n >/mnt/small/$n; done
      ${randomFile("changed", 300)}; ${randomFile("deleted", 4096)}`);
    const earlier = await guest.run(HASHES);
    await guest.run("fsfreeze --freeze /mnt");
    await daemon.cli("snapshot", "create", "db@earlier");
    await guest.run(`fsfreeze --unfreeze /mnt
      rm /mnt/deleted; ${randomFile("changed", 200)}; ${randomFile("added", 100)}; sync`);
    const later = await guest.run(HASHES);
    const beforeTrim = await allocatedBytes();
    await guest.run(`fstrim /mnt; umount /mnt; ${DISCONNECT}`);
    expect(beforeTrim - (await allocatedBytes())).toBeGreaterThan(3 * MIB);
    await daemon.restart();

    expect(earlier).toContain("./deleted");
    expect(later).toContain("./added");
    expect(await checkedHashes(guest, "db")).toBe(later);
    expect(await checkedHashes(guest, "db@earlier")).toBe(earlier);
  });

  test("gets I/O errors after a restart, despite -persist, and its synced files by connecting again", async () => {
    const daemon = await startDaemon(["--lun", "db:64M"]);
    const guest = await boot(daemon.nbdSocket);
    await guest.run(`${connect("db", "-persist")}; ${FORMAT}; ${randomFile("synced", 500)}; sync`);
    const synced = await guest.run(HASHES);
    await daemon.kill();
    await daemon.start();

    await guest.run("echo 3 >/proc/sys/vm/drop_caches");
    await expect(guest.run("md5sum /mnt/synced")).rejects.toThrow("Input/output error");
    await guest.run(
      `umount /mnt; ${DISCONNECT}; ${connect("db")}; /tools/e2fsck -p /dev/nbd0; ${DISCONNECT}`,
    );
    expect(await checkedHashes(guest, "db")).toBe(synced);
  });

  test("stays mounted through a restart behind qemu-nbd with reconnect-delay", async () => {
    const daemon = await startDaemon(["--lun", "db:64M"]);
    const path = join(scratchDirectory(), "relay.sock");
    const relay = background("qemu-nbd", [
      ...["--persistent", "--discard=unmap", `--socket=${path}`, "--export-name=db", "--image-opts"],
      `driver=nbd,server.type=unix,server.path=${daemon.nbdSocket},export=db,reconnect-delay=300`,
    ]);
    await relay.until("it listened", () => accepts({ path }));
    const guest = await boot(path);
    await guest.run(`${connect("db")}; ${FORMAT}; ${randomFile("before", 500)}; sync`);
    await daemon.kill();
    await guest.run(`(${randomFile("during", 500)}; sync; touch /tmp/synced) &`);
    await daemon.start();
    await guest.run("until [ -e /tmp/synced ]; do sleep 0.1; done");
    const written = await guest.run(HASHES);
    await guest.run(`umount /mnt; ${DISCONNECT}`);

    expect(written).toMatch(/before\n.*during/);
    expect(await checkedHashes(guest, "db")).toBe(written);
  });
});
