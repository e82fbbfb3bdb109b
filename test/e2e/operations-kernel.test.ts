import { once } from "node:events";
import { cpSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { pipeline } from "node:stream";
import { execa } from "execa";
import { describe, expect, onTestFinished, test } from "vitest";
import { GUEST_SERVER, GUEST_TOOLS, Guest } from "../../scripts/rigs/guest/guest.js";
import { obtainKernel } from "../../scripts/rigs/guest/kernel.js";
import { PROJECT_ROOT } from "../../scripts/rigs/project.js";
import { startDaemon } from "../support/daemon.js";
import { scratchDirectory } from "../support/scratch.js";
import { missing, unavailable } from "../support/tools.js";

const noGuest =
  missing(...GUEST_TOOLS, "nbdcopy") ||
  (await obtainKernel().then(
    () => false,
    (error) => unavailable(`Debian's cloud kernel (${error.message})`),
  ));

const RETROLUN = "LD_LIBRARY_PATH=/app/lib /app/node /app/dist/daemon/bin.cjs --data /tmp";

/** Node is too large for the guest's memory, so it and the commands come on a disk. */
async function fillWithProgram(uri) {
  const directory = scratchDirectory();
  const root = join(directory, "root");
  const copy = (from, to) => cpSync(from, join(root, to), { recursive: true, dereference: true });
  copy(process.execPath, "node");
  for (const library of (await execa("ldd", [process.execPath])).stdout.match(/(?<==> )\/\S+/g) ?? []) {
    copy(library, join("lib", library.split("/").at(-1)));
  }
  for (const path of ["package.json", "dist", "node_modules/commander"]) copy(join(PROJECT_ROOT, path), path);
  const image = join(directory, "image");
  await execa("mke2fs", ["-q", "-t", "ext4", "-d", root, image, "256M"], {
    env: { PATH: `${process.env.PATH}:/usr/sbin:/sbin` },
  });
  await execa("nbdcopy", [image, uri]);
}

/** The guest has one way out. The first connection is NBD; each later one names its socket with a byte. */
async function relay(daemon) {
  const path = join(scratchDirectory(), "relay.sock");
  let count = 0;
  const server = createServer({ allowHalfOpen: true }, async (socket) => {
    const isForControl = count++ > 0 && (await once(socket, "readable")) && `${socket.read(1)}` === "c";
    const target = isForControl ? daemon.controlSocket : daemon.nbdSocket;
    pipeline(socket, connect({ path: target, allowHalfOpen: true }), socket, () => {});
  });
  await once(server.listen(path), "listening");
  onTestFinished(() => void server.close());
  return path;
}

describe.skipIf(noGuest)("in a Linux guest", { timeout: 300_000 }, () => {
  test("connect takes a free device, and disconnect waits until it is unmounted", async () => {
    const daemon = await startDaemon(["--lun", "app:256M", "--lun", "db:8M"]);
    const [guest] = await Promise.all([
      Guest.boot({ directory: scratchDirectory(), nbdSocket: await relay(daemon), programs: ["socat"] }),
      fillWithProgram(daemon.uri("app")),
    ]);
    onTestFinished(() => guest.powerOff());
    await guest.run(`echo '(printf $1; dd bs=64k) | /tools/socat - TCP:${GUEST_SERVER}:10809,nodelay' >/tmp/relay
      /tools/socat UNIX-LISTEN:/tmp/control.sock,fork 'EXEC:/bin/sh /tmp/relay c' >/dev/null 2>&1 &
      /tools/socat UNIX-LISTEN:/tmp/nbd.sock,fork 'EXEC:/bin/sh /tmp/relay n' >/dev/null 2>&1 &
      until [ -e /tmp/nbd.sock -a -e /tmp/control.sock ]; do sleep 0.1; done
      /tools/nbd-client ${GUEST_SERVER} /dev/nbd0 -name app; mkdir /app; mount -o ro /dev/nbd0 /app`);

    const device = await guest.run(`${RETROLUN} connect db`);
    expect(device).toMatch(/^\/dev\/nbd[1-9]\d*$/);
    await guest.run(
      `/tools/mke2fs -q -t ext4 ${device}; mount ${device} /mnt; echo written in the guest >/mnt/file`,
    );
    await expect(guest.run(`${RETROLUN} disconnect ${device}`)).rejects.toThrow(
      "is in use; unmount it first",
    );
    expect(await guest.run(`umount /mnt; ${RETROLUN} disconnect db`)).toBe(`Disconnected ${device}.`);

    expect((await execa("nbdcopy", [daemon.uri("db"), "-"])).stdout).toContain("written in the guest");

    const asNobody = `mkdir -p /etc; echo nobody:x:65534:65534::/:/bin/sh >/etc/passwd; su nobody -c '${RETROLUN} connect db'`;
    await expect(guest.run(asNobody)).rejects.toThrow("run: sudo retrolun --data /tmp connect db");
  });
});
