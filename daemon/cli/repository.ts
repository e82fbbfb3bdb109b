import type { Command } from "commander";
import type {
  Backup,
  BackupRepository,
  OperationOptions,
  PruneResult,
  VerifyReport,
} from "../../protocol/backup/index.js";
import { counted } from "../../protocol/control/text.js";
import { formatSize, parseDuration } from "../../protocol/control/values.js";
import { RetrolunError } from "../../protocol/errors.js";
import { checked, confirm, define, repeated, show, wholeNumber } from "./command.js";
import { watching, withRepository } from "./long-command.js";
import { flagList, localTime, table } from "./output.js";

async function operate<T>(
  location: string,
  task: (repository: BackupRepository, options: OperationOptions) => Promise<T>,
): Promise<T> {
  const { watched } = await import("../transfer/backup.js");
  return withRepository(location, (repository) => watching((watch) => task(repository, watched(watch))));
}

function renderBackups({ backups, unreadable }: { backups: Backup[]; unreadable: string[] }): string[] {
  const rows = table(
    backups.flatMap(({ id, members }) => members.map((member) => ({ id, ...member }))),
    {
      BACKUP: (each) => each.id,
      MEMBER: (each) => each.name,
      TIME: (each) => localTime(each.time),
      SIZE: (each) => formatSize(each.sizeBytes),
      STORED: (each) => formatSize(each.storedBytes),
      KIND: ({ parent, appended, hasContents }) =>
        flagList({ full: !parent, incremental: !!parent, appended, contents: hasContents }),
    },
    "No backups.",
  );
  return [...rows, ...unreadable.map((id) => `Backup ${id} cannot be read.`)];
}

function renderReport({ ok, backups, packBytes, problems, damagedBackups }: VerifyReport): string[] {
  return [
    ...problems.map(({ object, problem }) => `${object} ${problem}`),
    ...damagedBackups.map((id) => `Backup ${id} cannot be restored whole.`),
    `Checked ${counted(backups, "backup")}, ${formatSize(packBytes)}: ${ok ? "no damage" : counted(problems.length, "problem")}.`,
  ];
}

function renderPrune({ removed, kept, freedBytes, warnings }: PruneResult, dryRun: boolean): string[] {
  const [remove, free] = dryRun ? ["Would remove", "Would free"] : ["Removed", "Freed"];
  return [
    ...warnings,
    ...removed.map((id) => `${remove} ${id}.`),
    `${free} ${formatSize(freedBytes)}, keeping ${counted(kept.length, "backup")}.`,
  ];
}

/** The backup commands that need no daemon and move no disk's data. */
export function addRepositoryCommands(backup: Command): void {
  define(backup, "list <repository>", "List the backups, oldest first", "backup list /mnt/backups").action(
    async (location, _, command) =>
      show(command, await withRepository(location, (each) => each.list()), renderBackups),
  );

  define(
    backup,
    "verify <repository>",
    "Check every stored byte; exit 1 on damage",
    "backup verify /mnt/backups",
  )
    .option("--backup <id>", "only this backup")
    .action(async (location, chosen, command) => {
      const report = await operate(location, (repository, options) =>
        repository.verify({ ...options, ...chosen }),
      );
      show(command, report, renderReport);
      if (report.ok) return;
      throw new RetrolunError("BACKUP_DAMAGED", "the repository is damaged; make a new backup with --full");
    });

  define(
    backup,
    "prune <repository>",
    "Remove old backups, and free what only they need",
    "backup prune /mnt/backups --keep-last 7 --keep-within 30d",
    "backup prune /mnt/backups --remove 20261220T1015",
  )
    .option("--keep-last <count>", "keep this many of each LUN or set", wholeNumber)
    .option("--keep-within <duration>", "keep those no older than this", checked(parseDuration))
    .option("--member <name>", "apply those rules only to backups of this LUN")
    .option("--remove <id>", "remove this backup (repeatable)", repeated(String))
    .option("--dry-run", "only say what would be removed")
    .action(async (location, { keepWithin, dryRun = false, ...rules }, command) => {
      if (!dryRun) await confirm(command, `Prune ${location}?`);
      const result = await operate(location, (repository, options) =>
        repository.prune({ ...options, ...rules, keepWithinMs: keepWithin, dryRun }),
      );
      show(command, result, () => renderPrune(result, dryRun));
    });

  define(
    backup,
    "integrate <repository>",
    "Merge appended old blocks into their backups",
    "backup integrate /mnt/backups",
  )
    .option("--backup <id>", "only this backup")
    .action(async (location, { backup: chosen }, command) => {
      const integrated = await operate(location, async (repository, options) => {
        const backups =
          chosen === undefined
            ? (await repository.list()).backups
            : [await repository.find({ backup: chosen })];
        const ids = backups
          .filter(({ members }) => members.some(({ appended }) => appended))
          .map(({ id }) => id);
        for (const id of ids) await repository.integrate(id, options);
        return ids;
      });
      show(command, { integrated }, () => `Integrated ${counted(integrated.length, "backup")}.`);
    });
}
