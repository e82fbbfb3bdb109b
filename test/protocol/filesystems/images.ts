import { createHash } from "node:crypto";
import * as fs from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { extractFiles, listFiles, openFilesystem } from "../../../protocol/filesystems/index.js";
import { MemoryDevice } from "../../support/memory-device.js";
import { Random } from "../../support/random.js";
import { scratchDirectory } from "../../support/scratch.js";
import { findTool } from "../../support/tools.js";

export const E2FSPROGS = ["mke2fs", "debugfs", "e2fsck"];
export const ODD_NAME = Buffer.from([0x63, 0x61, 0x66, 0xe9, 0x1b, 0x0a]);

export class CountingDevice extends MemoryDevice {
  readBytes = 0;

  override read(offset, target) {
    this.readBytes += target.length;
    return super.read(offset, target);
  }
}

/** A directory with these files, whose names may hold slashes. */
export function sourceTree(files: Record<string, Buffer | string>): string {
  const root = scratchDirectory();
  for (const [name, content] of Object.entries(files)) {
    fs.mkdirSync(join(root, name, ".."), { recursive: true });
    fs.writeFileSync(join(root, name), content);
  }
  return root;
}

/** One of everything that a reader must get right. */
export function variedTree(): string {
  const random = new Random(1);
  const root = sourceTree({
    empty: "",
    tiny: "tiny",
    "past-the-pointers": random.bytes(100),
    "etc/hosts": "127.0.0.1 localhost\n",
    "etc/deep/er/Grüße.txt": random.bytes(5000),
    big: random.bytes(700_001),
  });
  const sparse = fs.openSync(join(root, "sparse"), "w");
  for (let island = 0; island < 12; island++)
    fs.writeSync(sparse, random.bytes(3000), 0, 3000, island * 200_000);
  fs.ftruncateSync(sparse, 3_000_000);
  fs.closeSync(sparse);
  fs.writeFileSync(Buffer.concat([Buffer.from(`${root}/`), ODD_NAME]), "odd");
  fs.symlinkSync("etc/hosts", join(root, "short-link"));
  fs.symlinkSync("/etc", join(root, "absolute-link"));
  fs.symlinkSync(`${"./".repeat(34)}tiny`, join(root, "middling-link"));
  fs.symlinkSync(`${"./".repeat(200)}tiny`, join(root, "long-link"));
  fs.linkSync(join(root, "big"), join(root, "etc/big-again"));
  fs.chmodSync(join(root, "tiny"), 0o741);
  fs.chmodSync(join(root, "etc/deep"), 0o750);
  fs.utimesSync(join(root, "big"), 1_000_000_000, 1_234_567_890);
  fs.utimesSync(join(root, "etc"), 1_000_000_000, 1_111_111_111);
  return root;
}

export async function makeImage(source: string | undefined, options: string, size = "16M"): Promise<string> {
  const path = join(scratchDirectory(), "image");
  const fixed = [
    "-U",
    "01234567-89ab-cdef-0123-456789abcdef",
    "-E",
    "hash_seed=76543210-89ab-cdef-0123-456789abcdef",
  ];
  const from = source ? ["-d", source] : [];
  await execa(findTool("mke2fs")!, ["-qF", ...fixed, ...options.split(" "), ...from, path, size]);
  return path;
}

export async function debugfs(image: string, ...commands: string[]): Promise<string> {
  const { stdout } = await execa(findTool("debugfs")!, ["-w", "-f", "-", image], {
    input: commands.join("\n"),
  });
  return stdout;
}

/** Repairs the image. Exit status 1 means that something was changed. */
export async function e2fsck(image: string, ...options: string[]): Promise<void> {
  const result = await execa(findTool("e2fsck")!, ["-y", ...options, image], { reject: false });
  if (result.exitCode !== 0 && result.exitCode !== 1) throw result;
}

export function loadImage(path: string): CountingDevice {
  return new CountingDevice(fs.readFileSync(path));
}

export function openImage(path: string) {
  return openFilesystem(loadImage(path));
}

export async function listAll(tree, path: string) {
  const files = [];
  for await (const file of listFiles(tree, path)) files.push(file);
  return files;
}

export async function names(tree, path: string): Promise<string[]> {
  return (await listAll(tree, path)).map(({ name }) => name).sort();
}

export async function fileContent(tree, path: string): Promise<Buffer> {
  const copy = join(scratchDirectory(), "copy");
  await extractFiles(tree, path, copy, { follow: true });
  return fs.readFileSync(copy);
}

/** Everything about a tree that extraction keeps, by path. */
export function describeTree(root: string | Buffer, prefix = ""): Record<string, string> {
  const described = {};
  for (const name of fs.readdirSync(root, "buffer")) {
    const path = Buffer.concat([Buffer.from(root), Buffer.from("/"), name]);
    const key = `${prefix}/${name.toString("latin1")}`;
    if (key === "/lost+found") continue;
    const status = fs.lstatSync(path);
    described[key] = `${status.mode.toString(8)} ${Math.floor(status.mtimeMs / 1000)} `;
    if (status.isDirectory()) Object.assign(described, describeTree(path, key));
    else if (status.isSymbolicLink()) described[key] += fs.readlinkSync(path);
    else
      described[key] += `${status.nlink} ${createHash("sha1").update(fs.readFileSync(path)).digest("hex")}`;
  }
  return described;
}

export async function extractAll(tree): Promise<string> {
  const copy = join(scratchDirectory(), "copy");
  await extractFiles(tree, "/", copy);
  return copy;
}

/** A GPT disk with a partition for each content of 1 MiB, named "part1" and so on. */
export async function partitionedDisk(...contents: Buffer[]): Promise<CountingDevice> {
  const path = join(scratchDirectory(), "disk");
  const mebibyte = Buffer.alloc(2 ** 20);
  fs.writeFileSync(path, Buffer.concat([mebibyte, ...contents, mebibyte]));
  const lines = contents.map((_, index) => `start=${2048 * (index + 1)}, size=2048, name=part${index + 1}`);
  await execa(findTool("sfdisk")!, ["-q", "--no-tell-kernel", path], {
    input: ["label: gpt", ...lines].join("\n"),
  });
  return loadImage(path);
}
