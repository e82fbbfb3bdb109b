import type { Command } from "commander";
import type { Result } from "../../protocol/control/index.js";
import { counted, invalid, visible } from "../../protocol/control/text.js";
import { formatSize } from "../../protocol/control/values.js";
import type { FileTree } from "../../protocol/filesystems/index.js";
import type { Watch } from "../transfer/job.js";
import { define, globalOptions, pointArgument, show } from "./command.js";
import { watching, withJob, withRepository } from "./long-command.js";
import { localTime, print } from "./output.js";

type File = Result<"files.list">["files"][number];

const TYPE_LETTERS: Record<string, string> = { file: "-", symlink: "l", fifo: "p" };

function withFileSource(command: Command): Command {
  return command
    .option("--partition <which>", "a number, a GPT name or a GUID (default: the only ext partition)")
    .option("--repository <repository>", "read a backup of the LUN that <point> names, without a daemon")
    .option("--backup <id>", "with --repository: which backup (default: the newest)");
}

function withTree<T>(
  command: Command,
  point: string,
  task: (tree: FileTree, watch: Watch) => Promise<T>,
): Promise<T> {
  const { partition, repository, backup } = command.opts();
  const run = (tree: FileTree, watch: Watch): Promise<T> => {
    for (const note of tree.notes) watch.note(note);
    return task(tree, watch);
  };
  if (repository !== undefined) {
    return withRepository(repository, (opened) =>
      watching(async (watch) =>
        run(await opened.openFiles({ member: point, backup }, { partition, signal: watch.signal }), watch),
      ),
    );
  }
  if (backup !== undefined) throw invalid("--backup needs --repository");
  const points = [pointArgument(point)];
  return withJob(command, async (job) => {
    const { openFilesystem } = await import("../../protocol/filesystems/open.js");
    const device = await job.connect((await job.hold(points))[0]!);
    return run(await openFilesystem(device, { partition, signal: job.watch.signal }), job.watch);
  });
}

function row({ name, type, size, mode, uid, gid, modifiedTime, target }: File): string {
  const rights = [..."rwxrwxrwx"].map((letter, bit) => (mode & (0o400 >> bit) ? letter : "-")).join("");
  const numbers = `${String(uid).padStart(5)} ${String(gid).padStart(5)} ${String(size).padStart(12)}`;
  const link = target === undefined ? "" : ` -> ${target}`;
  return `${TYPE_LETTERS[type] ?? type[0]}${rights} ${numbers} ${localTime(modifiedTime)} ${name}${link}`;
}

/** Prints as it reads, so that a directory of any size takes little memory. */
async function printListing(tree: FileTree, path: string, json: boolean, signal: AbortSignal): Promise<void> {
  const { describeFile, listFiles } = await import("../../protocol/filesystems/browse.js");
  const head = `{"notes":${visible(JSON.stringify(tree.notes))},"files":[`;
  let count = 0;
  for await (const listed of listFiles(tree, path, { signal })) {
    const file = describeFile(listed);
    await print(json ? (count > 0 ? "," : head) + visible(JSON.stringify(file)) : `${visible(row(file))}\n`);
    count++;
  }
  if (json) await print(`${count > 0 ? "" : head}]}\n`);
}

export function addFileCommands(program: Command): void {
  const ls = define(
    program,
    "ls <point> [path]",
    "List a directory of an ext2/3/4 filesystem, without mounting it",
    "ls vm@nightly /etc",
    "ls vm /home --repository /mnt/backups",
  );
  withFileSource(ls).action((point, path = "/", _, command) =>
    withTree(command, point, (tree, { signal }) =>
      printListing(tree, path, globalOptions(command).json ?? false, signal),
    ),
  );

  const get = define(
    program,
    "get <point> <path> <dest>",
    "Copy a file or a directory out of an ext2/3/4 filesystem",
    "get vm@time:-5m /etc/fstab .",
    "get vm /home/ada ada --repository /mnt/backups",
  );
  withFileSource(get)
    .option("--follow", "if the path is a symlink, take what it points to")
    .option("--overwrite", "replace an existing file")
    .option("--keep-going", "skip what is damaged or encrypted, instead of failing")
    .action(async (point, path, destination, { follow, overwrite, keepGoing }, command) => {
      const { extractFiles } = await import("../../protocol/filesystems/extract.js");
      const result = await withTree(command, point, (tree, { signal, progress }) =>
        extractFiles(tree, path, destination, {
          ...{ follow, overwrite, keepGoing, signal },
          onProgress: ({ files, copiedBytes }) => progress(`${formatSize(copiedBytes)}; files:`, files),
        }),
      );
      show(command, result, ({ files, copiedBytes, skipped, skippedCount }) => [
        ...skipped.map((each) => `Skipped ${each.path}: ${each.cause}`),
        `Copied ${counted(files, "file")} (${formatSize(copiedBytes)}) to ${result.destination}${skippedCount > 0 ? `, and skipped ${skippedCount}` : ""}.`,
      ]);
    });
}
