import { resolve } from "node:path";
import type { Command } from "commander";
import type { Result } from "../../protocol/control/index.js";
import { callAndShow, checked, define, repeated } from "./command.js";
import { table } from "./output.js";

function describeMeans({ means }: Result<"writer.add">): string | undefined {
  if (means?.kind === "command") return means.freeze;
  return means?.kind === "postgres" ? means.connection : means?.path;
}

function renderWriters({ writers }: Result<"writer.list">): string[] {
  return table(
    writers,
    {
      NAME: (writer) => writer.name,
      FOR: (writer) => writer.for.join(","),
      TIMEOUT: (writer) => writer.timeout,
      KIND: (writer) => writer.kind,
      FREEZES: describeMeans,
    },
    "No writers.",
  );
}

export function addWriterCommands(program: Command): void {
  const writer = define(program, "writer", "Freeze applications for snapshots", "writer list");
  const path = checked((text) => resolve(text));

  define(
    writer,
    "add <name>",
    "Add a writer: two commands, or a ready-made one",
    "writer add app --for data --freeze 'appctl pause' --thaw 'appctl resume' --timeout 10s",
    "writer add fs --for data --fsfreeze /mnt/data",
  )
    .requiredOption(
      "--for <target>",
      "a LUN or volume that holds its data; may be repeated",
      repeated(String),
    )
    .option("--freeze <command>", "a shell command; failing vetoes the set")
    .option("--thaw <command>", "a shell command that follows every freeze")
    .option("--fsfreeze <mountpoint>", "freeze this filesystem", path)
    .option("--sqlite <file>", "hold this database's write lock", path)
    .option("--postgres <connection>", "have this server make a checkpoint, and note its WAL position")
    .option("--guest-agent <socket>", "freeze a guest through qemu-guest-agent", path)
    .option(
      "--guest-mount <mountpoint>",
      "only this filesystem of the guest; may be repeated",
      repeated(String),
    )
    .option("--timeout <duration>", "how long it may stay frozen (default and limit: 60s)")
    .action((name, { guestMount: guestMounts, ...options }, command) =>
      callAndShow(command, "writer.add", { name, guestMounts, ...options }, (made) => {
        return `Added writer ${name} for ${made.for.join(", ")}.`;
      }),
    );

  define(writer, "list", "List writers in the order of freezing", "writer list").action((_, command) =>
    callAndShow(command, "writer.list", {}, renderWriters),
  );

  define(writer, "delete <name>", "Forget a writer", "writer delete app").action((name, _, command) =>
    callAndShow(command, "writer.delete", { name }, () => `Deleted writer ${name}.`),
  );
}
