import { symlink } from "node:fs/promises";
import { join, resolve } from "node:path";
import { Service } from "../service.js";
import { buildInitramfs } from "./initramfs.js";
import { obtainKernel } from "./kernel.js";

export const GUEST_TOOLS = [
  "qemu-system-x86_64",
  "busybox",
  "cpio",
  "socat",
  "nbd-client",
  "mke2fs",
  "e2fsck",
];

/** Where the guest finds the NBD server, on port 10809. This network exists only inside the emulator. */
export const GUEST_SERVER = "10.0.2.100";

const EXIT_MARK = /<<exit (\d+)>>/;
const SCRIPT_MS = 180_000;
/** The console takes lines of up to 4,096 characters. */
const MAX_SCRIPT_BYTES = 3000;

export interface GuestOptions {
  /** An empty directory for the guest's files. */
  readonly directory: string;
  /** The Unix socket that `GUEST_SERVER` leads to. */
  readonly nbdSocket: string;
  /** More of this machine's programs for /tools. */
  readonly programs?: readonly string[];
}

/** A real Linux kernel with the NBD driver, emulated, so that it needs neither root nor KVM. */
export class Guest {
  private constructor(private readonly emulator: Service) {}

  static async boot({ directory, nbdSocket, programs = [] }: GuestOptions): Promise<Guest> {
    const kernel = await obtainKernel();
    const initramfs = await buildInitramfs(
      kernel,
      ["nbd-client", "mke2fs", "e2fsck", ...programs],
      directory,
    );
    // A fixed relative name needs no quoting for QEMU or socat.
    await symlink(resolve(nbdSocket), join(directory, "server.sock"));
    const forward = `guestfwd=tcp:${GUEST_SERVER}:10809-cmd:socat -lf socat.log - UNIX-CONNECT:server.sock`;
    const args = [
      ...["-m", "256", "-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot"],
      ...["-kernel", kernel.imagePath, "-initrd", initramfs],
      // The timer check fails at random when the emulator is short of CPU.
      ...["-append", "console=ttyS0 quiet panic=-1 no_timer_check"],
      ...["-netdev", `user,id=net,restrict=on,${forward}`, "-device", "virtio-net-pci,netdev=net,romfile="],
    ];
    const guest = new Guest(new Service("qemu-system-x86_64", args, { cwd: directory }));
    await guest.result().catch(async (error) => {
      await guest.powerOff();
      throw error;
    });
    return guest;
  }

  /**
   * Runs a script under `sh -e` and gives its output; a failure rejects. Busybox prefers its own applets,
   * so name the real programs in full: `/tools/nbd-client`.
   */
  run(script: string): Promise<string> {
    const bytes = Buffer.from(script);
    if (bytes.length > MAX_SCRIPT_BYTES) throw new Error(`a script has at most ${MAX_SCRIPT_BYTES} bytes`);
    this.emulator.output = "";
    this.emulator.send(`${bytes.toString("base64")}\n`);
    return this.result();
  }

  /** Pulls the plug: nothing is unmounted or flushed. */
  async powerOff(): Promise<void> {
    await this.emulator.kill();
  }

  private async result(): Promise<string> {
    await this.emulator.until("the guest answered", () => EXIT_MARK.test(this.emulator.output), SCRIPT_MS);
    const [output, exitCode] = this.emulator.output.split(EXIT_MARK);
    if (exitCode !== "0") throw new Error(`the guest's script exited ${exitCode}:\n${output}`);
    return output!.trim();
  }
}
