import { existsSync } from "node:fs";
import { mkdir, mkdtemp, readdir, readFile, rename, rm } from "node:fs/promises";
import { basename, join } from "node:path";
import { execa } from "execa";
import { PROJECT_ROOT } from "../project.js";

const KERNEL_PACKAGE = "linux-image-cloud-amd64";
const CACHE = join(PROJECT_ROOT, "node_modules/.cache/retrolun");

export interface Kernel {
  readonly imagePath: string;
  readonly modulesDirectory: string;
}

/** Debian's cloud kernel, downloaded and unpacked on first use. It is never installed. */
export async function obtainKernel(): Promise<Kernel> {
  const root = join(CACHE, "kernel");
  if (!existsSync(root)) await download(root);
  const modules = modulesRoot(root);
  const [version] = await readdir(modules);
  return { imagePath: join(root, `boot/vmlinuz-${version}`), modulesDirectory: join(modules, version!) };
}

function modulesRoot(root: string): string {
  return join(root, existsSync(join(root, "lib/modules")) ? "lib/modules" : "usr/lib/modules");
}

async function download(destination: string): Promise<void> {
  const { stdout } = await execa("apt-cache", ["depends", KERNEL_PACKAGE], { env: { LC_ALL: "C" } });
  const name = /Depends: (linux-image-\S+)/.exec(stdout)?.[1];
  if (!name) throw new Error(`apt does not know ${KERNEL_PACKAGE}; run apt-get update`);
  await mkdir(CACHE, { recursive: true });
  const staging = await mkdtemp(join(CACHE, "download-"));
  try {
    await execa("apt-get", ["download", name], { cwd: staging });
    const [archive] = await readdir(staging);
    const root = join(staging, "root");
    await execa("dpkg-deb", ["-x", join(staging, archive!), root]);
    const [version] = await readdir(modulesRoot(root));
    // The package leaves modules.dep to be made at installation.
    await execa("busybox", ["depmod", "-b", join(modulesRoot(root), "../.."), version!]);
    await rename(root, destination).catch((error) => {
      // Another test file may have got there first.
      if (!existsSync(destination)) throw error;
    });
  } finally {
    await rm(staging, { recursive: true, force: true });
  }
}

function moduleName(path: string): string {
  return basename(path)
    .replace(/\.ko.*/, "")
    .replaceAll("-", "_");
}

/** The files of these modules and of all they need, in loading order. Built-in ones have none. */
export async function moduleFiles(kernel: Kernel, names: readonly string[]): Promise<string[]> {
  const lines = async (file: string): Promise<string[]> =>
    (await readFile(join(kernel.modulesDirectory, file), "utf8")).split("\n").filter(Boolean);
  const builtIn = new Set((await lines("modules.builtin")).map(moduleName));
  const entries = new Map<string, string[]>();
  for (const line of await lines("modules.dep")) {
    const paths = line.split(/[:\s]+/).filter(Boolean);
    entries.set(moduleName(paths[0]!), paths);
  }
  const ordered = new Set<string>();
  const visit = (name: string): void => {
    if (builtIn.has(name)) return;
    const [path, ...needs] = entries.get(name) ?? [];
    if (!path) throw new Error(`the guest's kernel has no module ${name}`);
    for (const need of needs) visit(moduleName(need));
    ordered.add(join(kernel.modulesDirectory, path));
  };
  names.forEach(visit);
  return [...ordered];
}

const DECOMPRESSORS: Record<string, string> = { xz: "xz", zst: "zstd", gz: "gzip" };

export async function readModule(path: string): Promise<Uint8Array> {
  const decompressor = DECOMPRESSORS[path.split(".").at(-1)!];
  if (!decompressor) return readFile(path);
  return (await execa(decompressor, ["-dc", path], { encoding: "buffer", stripFinalNewline: false })).stdout;
}
