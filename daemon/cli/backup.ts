import { extname } from "node:path";
import type { Command } from "commander";
import type { BackupMember, BackupRepository } from "../../protocol/backup/index.js";
import { invalid } from "../../protocol/control/text.js";
import { formatSize, parseName } from "../../protocol/control/values.js";
import type { CopySource } from "../../protocol/copy.js";
import { onlyWithin, parseSpan } from "../transfer/chosen-ranges.js";
import { callAndShow, define, pointArgument, repeated, show } from "./command.js";
import { withImageOutput } from "./image.js";
import { repositoryLocation, watching, withJob, withRepository } from "./long-command.js";
import { withLunSettings } from "./lun.js";
import { table } from "./output.js";
import { addRepositoryCommands } from "./repository.js";

function withMemberChoice(command: Command): Command {
  return command
    .option("--backup <id>", "which backup, by the start of its id (default: the newest)")
    .option("--member <name>", "which LUN, if the repository or the set has several");
}

function describeMember({ name, parent, readBytes, storedBytes }: BackupMember): string {
  return `${name}: ${parent ? "incremental" : "full"}, read ${formatSize(readBytes)}, stored ${formatSize(storedBytes)}`;
}

function addCreate(backup: Command): void {
  define(
    backup,
    "create <points-and-repository...>",
    "Back up a LUN, or several as one set: in full the first time, and then what has changed",
    "backup create db /mnt/backups",
    "backup create db wal s3://backups/site-1",
  )
    .usage("[options] <point>... <repository>")
    .option("--full", "read everything, and share nothing with earlier backups")
    .option("--outboard", "read attached LUNs directly, so that their data does not pass through the daemon")
    .option("--appended", "with --outboard: store the old blocks apart, for backup integrate")
    .option("--contents", "also store a table of the ext2/3/4 filesystem's files")
    .option("--partition <which>", "the partition for that table")
    .action(async (words: string[], options, command) => {
      if (words.length < 2) throw invalid("name what to back up, and then the repository");
      if (options.appended && !options.outboard) throw invalid("--appended needs --outboard");
      const points = words.slice(0, -1).map(pointArgument);
      const location = repositoryLocation(words.at(-1)!);
      const { backUp, seriesOf } = await import("../transfer/backup.js");
      const made = await withJob(command, async (job) => {
        const sources = await job.hold(points, { series: seriesOf(location), outboard: options.outboard });
        return withRepository(location, (repository) => backUp(job, sources, repository, options), true);
      });
      show(command, made, ({ id, members }) => [`Made backup ${id}.`, ...members.map(describeMember)]);
    });
}

async function openChosen(command: Command, repository: BackupRepository): Promise<[CopySource, string]> {
  const { backup, member, range } = command.opts();
  const { id } = await repository.find({ backup, member });
  const device = await repository.openMember({ backup: id, member });
  return [range ? onlyWithin(device, range) : device, id];
}

async function restoreToLun(command: Command, repository: BackupRepository, name: string): Promise<void> {
  const { keep, whenFull, flush } = command.opts();
  const [device, backup] = await openChosen(command, repository);
  const { fillLun } = await import("../transfer/import.js");
  const { size } = await withJob(command, (job) =>
    fillLun(job, [{ name, device }], { name, keep, whenFull, flush }),
  );
  show(
    command,
    { backup, name, size },
    () => `Restored backup ${backup} as LUN ${name}: ${formatSize(size)}.`,
  );
}

async function restoreToFile(command: Command, repository: BackupRepository, path: string): Promise<void> {
  const { format = extname(path) ? undefined : "raw", overwrite } = command.opts();
  const [device, backup] = await openChosen(command, repository);
  const size = device.sizeBytes;
  const { exportImage } = await import("../../protocol/images/export.js");
  await watching(({ signal, progress }) =>
    exportImage(device, path, {
      ...{ format, replace: overwrite, signal },
      onProgress: ({ positionBytes }) => progress(path, positionBytes, size),
    }),
  );
  show(command, { backup, path, size }, () => `Restored backup ${backup} to ${path}: ${formatSize(size)}.`);
}

function addRestore(backup: Command): void {
  const restore = define(
    backup,
    "restore <repository> [new]",
    "Restore a backup as a new LUN, or without a daemon to a file",
    "backup restore /mnt/backups db2",
    "backup restore /mnt/backups --member db --to-file db.img --range 0:1M",
  ).option("--to-file <file>", "write an image instead of making a LUN");
  withLunSettings(withImageOutput(withMemberChoice(restore)))
    .option(
      "--range <offset:length>",
      "restore only this, and zeroes elsewhere (repeatable)",
      repeated(parseSpan),
    )
    .action((location, name, { toFile }, command) => {
      if ((name === undefined) === (toFile === undefined))
        throw invalid("give a name for the new LUN, or --to-file");
      if (name !== undefined) parseName(name);
      return withRepository(location, (repository) =>
        name === undefined
          ? restoreToFile(command, repository, toFile)
          : restoreToLun(command, repository, name),
      );
    });
}

function addServing(backup: Command): void {
  const serve = define(
    backup,
    "serve <repository> <name>",
    "Serve a backup as a read-only export, without restoring it",
    "backup serve /mnt/backups db-old --member db",
  );
  withMemberChoice(serve).action((location, name, options, command) =>
    callAndShow(
      command,
      "backup.serve",
      { name, repository: repositoryLocation(location), ...options },
      (served) => {
        return `Serving ${served.member} of backup ${served.backup} as ${name}.`;
      },
    ),
  );

  define(backup, "served", "List the served backups", "backup served").action((_, command) =>
    callAndShow(command, "backup.served", {}, ({ exports }) =>
      table(
        exports,
        {
          NAME: (each) => each.name,
          SIZE: (each) => formatSize(each.size),
          BACKUP: (each) => each.backup,
          MEMBER: (each) => each.member,
          REPOSITORY: (each) => each.repository,
        },
        "No backup is served.",
      ),
    ),
  );

  define(backup, "unserve <name>", "Stop serving a backup", "backup unserve db-old")
    .option("--force", "cut open connections")
    .action((name, options, command) =>
      callAndShow(command, "backup.unserve", { name, ...options }, () => `No longer serving ${name}.`),
    );
}

export function addBackupCommands(program: Command): void {
  const backup = define(
    program,
    "backup",
    "Back up to a directory or to S3, and restore",
    "backup create db /mnt/backups",
    "backup restore /mnt/backups db2",
  );
  addCreate(backup);
  addRestore(backup);
  addRepositoryCommands(backup);
  addServing(backup);
}
