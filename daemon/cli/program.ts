import { Command } from "commander";
import { VERSION } from "../version.js";
import { addAccessCommands } from "./access.js";
import { addBookmarkCommands } from "./bookmark.js";
import { addCheckCommand } from "./check.js";
import { addDependencyCommands } from "./dependency.js";
import { addHistoryCommands } from "./history.js";
import { addLunCommands } from "./lun.js";
import { addOperationCommands } from "./operations.js";
import { printLines } from "./output.js";
import { addProviderCommands } from "./provider.js";
import { addScheduleCommands } from "./schedule.js";
import { addServeCommand } from "./serve.js";
import { addSetCommands } from "./set.js";
import { addSnapshotCommands } from "./snapshot.js";
import { addStatusCommands } from "./status.js";
import { addTenantCommands } from "./tenant.js";
import { addTimelineCommands } from "./timeline.js";
import { addTransferCommands } from "./transfer.js";
import { addVirtualCommands } from "./virtual.js";
import { addVolumeCommands } from "./volume.js";
import { addWriterCommands } from "./writer.js";

const EXAMPLES = `
Examples:
  retrolun serve --lun db:10G
  retrolun snapshot create db@nightly
  retrolun uri db@time:-5m

A point is db, db@SNAPSHOT, db@seq:NUMBER, db@time:TIME or db@bookmark:KEY=VALUE,...`;

/** Every command. None of their files may load the daemon, zod or another large module before it runs. */
export function createProgram(): Command {
  const program = new Command("retrolun")
    .description("An NBD block server that remembers every write")
    .version(VERSION)
    .option("--data <dir>", "the daemon's directory (default: RETROLUN_DATA, else the conventional place)")
    .option("--json", "print the result as one JSON value")
    .option("-y, --yes", "do not ask to confirm")
    .addHelpText("after", EXAMPLES)
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({
      outputError(text): void {
        const problem = text
          .trim()
          .replace(/^error: |\.$/g, "")
          .replaceAll("\n", " ");
        printLines([`retrolun: ${problem}; see --help`], process.stderr);
      },
    })
    .exitOverride();
  addServeCommand(program);
  addStatusCommands(program);
  addLunCommands(program);
  addVolumeCommands(program);
  addAccessCommands(program);
  addSnapshotCommands(program);
  addSetCommands(program);
  addWriterCommands(program);
  addProviderCommands(program);
  addHistoryCommands(program);
  addTimelineCommands(program);
  addBookmarkCommands(program);
  addScheduleCommands(program);
  addVirtualCommands(program);
  addDependencyCommands(program);
  addTenantCommands(program);
  addTransferCommands(program);
  addOperationCommands(program);
  addCheckCommand(program);
  return program;
}
