import { copyFile, mkdir, readdir, writeFile } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { execa } from "execa";
import { requireTool } from "../find-tool.js";
import { type Kernel, moduleFiles, readModule } from "./kernel.js";

const MODULES = ["virtio_pci", "virtio_net", "nbd", "crc32c_generic", "ext4"];

/** After setting up, it runs each line of the console as a script in base64, and reports its exit code. */
const INIT = `#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/tools:/bin
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
for module in /modules/*; do insmod "$module"; done
ip link set eth0 up
ip address add 10.0.2.15/24 dev eth0
stty -echo -onlcr
dmesg -n 1
echo "<<exit 0>>"
while read -r line; do
  echo "$line" | base64 -d >/script
  sh -e -o pipefail /script </dev/null 2>&1
  echo "<<exit $?>>"
done
`;

/** Packs busybox, the modules and this machine's `programs`, which the guest finds in /tools. */
export async function buildInitramfs(
  kernel: Kernel,
  programs: readonly string[],
  directory: string,
): Promise<string> {
  const root = join(directory, "root");
  for (const name of ["bin", "tools", "modules", "proc", "sys", "dev", "mnt", "tmp"]) {
    await mkdir(join(root, name), { recursive: true });
  }
  await writeFile(join(root, "init"), INIT, { mode: 0o755 });
  await addProgram(root, "bin", requireTool("busybox"));
  for (const program of programs) await addProgram(root, "tools", requireTool(program));
  for (const [index, path] of (await moduleFiles(kernel, MODULES)).entries()) {
    await writeFile(join(root, "modules", `${String(index).padStart(3, "0")}.ko`), await readModule(path));
  }
  const archive = join(directory, "initramfs.cpio");
  const input = (await readdir(root, { recursive: true })).sort().join("\n");
  await execa("cpio", ["--create", "--format=newc", "--owner=0:0", "-O", archive], { cwd: root, input });
  return archive;
}

async function addProgram(root: string, folder: string, path: string): Promise<void> {
  await copyFile(path, join(root, folder, basename(path)));
  // ldd fails on a static program, which needs nothing.
  const { stdout } = await execa("ldd", [path], { reject: false });
  for (const library of stdout.match(/\/\S+/g) ?? []) {
    await mkdir(join(root, dirname(library)), { recursive: true });
    await copyFile(library, join(root, library));
  }
}
