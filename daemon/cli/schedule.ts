import type { Command } from "commander";
import type { Result } from "../../protocol/control/index.js";
import { callAndShow, define, wholeNumber } from "./command.js";
import { table } from "./output.js";

function renderSchedules({ schedules }: Result<"schedule.list">): string[] {
  return table(
    schedules,
    {
      NAME: (each) => each.name,
      HOURLY: (each) => each.hourly,
      DAILY: (each) => each.daily,
      WEEKLY: (each) => each.weekly,
    },
    "No schedules.",
  );
}

export function addScheduleCommands(program: Command): void {
  const schedule = define(program, "schedule", "Take snapshots regularly", "schedule set db --daily 7");

  define(
    schedule,
    "set <names...>",
    "Say how many snapshots to keep",
    "schedule set db wal --hourly 24 --daily 7 --weekly 4",
  )
    .option("--hourly <count>", "hourly snapshots to keep; 0 takes none", wholeNumber)
    .option("--daily <count>", "daily ones", wholeNumber)
    .option("--weekly <count>", "weekly ones", wholeNumber)
    .action((names, options, command) =>
      callAndShow(command, "schedule.set", { names, ...options }, renderSchedules),
    );

  define(schedule, "list", "List schedules", "schedule list").action((_, command) =>
    callAndShow(command, "schedule.list", {}, renderSchedules),
  );

  define(schedule, "delete <name>", "End a schedule; its snapshots stay", "schedule delete db").action(
    (name, _, command) =>
      callAndShow(command, "schedule.delete", { name }, () => `Ended the schedule of ${name}.`),
  );
}
