import { resolve } from "node:path";
import { type Command, Option } from "commander";
import type { Result } from "../../protocol/control/index.js";
import { formatDuration, formatSize, parseSize } from "../../protocol/control/values.js";
import { describeGrants, describeMarks } from "./access.js";
import { callAndShow, confirm, define, withClient } from "./command.js";
import { fields, localTime, table } from "./output.js";

type Lun = Result<"lun.show">;

export function withLunSettings(command: Command): Command {
  const whenFull = "when the store is nearly full, shorten the history (the default) or refuse writes";
  return command
    .option("--keep <duration>", "how long every write stays a restore point (24h for a new LUN)")
    .addOption(new Option("--when-full <action>", whenFull).choices(["shorten", "refuse"]))
    .addOption(
      new Option("--flush <where>", "where a flush must have put the data (default: local)").choices([
        "local",
        "remote",
      ]),
    );
}

export function withNewLunSettings(command: Command): Command {
  return withLunSettings(command).option("--container <name>", "put it in this container");
}

function describeWindow({ keep, shortened, oldest }: Lun): string {
  if (!shortened || !oldest) return keep;
  return `${keep} (has ${formatDuration(Math.max(0, Date.now() - Date.parse(oldest.time)), 1)})`;
}

function describeState(lun: Lun): string {
  const keeper = lun.snapshots > 0 ? "snapshots" : "pinned bookmarks";
  const attached = lun.attached && (lun.attached.state === "ok" ? "attached" : lun.attached.state);
  return [attached, lun.deleted && `deleted, kept by ${keeper}`, describeMarks(lun)]
    .filter(Boolean)
    .join(", ");
}

function renderLun(lun: Lun): string[] {
  const { attached } = lun;
  const storage = attached
    ? {
        Path: attached.path,
        Problem: attached.problem,
        "Old blocks": formatSize(attached.oldBlockBytes),
        Mirrors: attached.mirrors.length,
      }
    : {
        "Cloned from": lun.origin,
        Keep: describeWindow(lun),
        "Oldest point": lun.oldest && `${lun.name}@seq:${lun.oldest.seq} (${localTime(lun.oldest.time)})`,
        "When full": lun.whenFull,
        Flush: lun.flush,
      };
  return fields({
    Name: lun.name,
    Size: `${formatSize(lun.size)} (${lun.size} bytes)`,
    State: describeState(lun) || undefined,
    Container: lun.container,
    Created: localTime(lun.createdTime),
    ...storage,
    Snapshots: lun.snapshots,
    Hosts: describeGrants(lun.hosts),
    Connections: lun.connections,
  });
}

function renderLuns({ luns }: Result<"lun.list">): string[] {
  return table(
    luns,
    {
      NAME: (lun) => lun.name,
      SIZE: (lun) => formatSize(lun.size),
      KEEP: describeWindow,
      SNAPSHOTS: (lun) => lun.snapshots,
      CONNECTIONS: (lun) => lun.connections,
      HOSTS: (lun) => lun.hosts.map(({ host }) => host).join(","),
      STATE: describeState,
    },
    'No LUNs. Make one with "retrolun lun create NAME SIZE".',
  );
}

export function addLunCommands(program: Command): void {
  const lun = define(program, "lun", "Create, show and delete LUNs", "lun create db 10G", "lun list");

  withNewLunSettings(
    define(lun, "create <name> <size>", "Create a thin LUN", "lun create db 10G --keep 7d"),
  ).action((name, size, options, command) =>
    callAndShow(command, "lun.create", { name, size, ...options }, (made) => {
      return `Created LUN ${name}: ${formatSize(made.size)}, history kept for ${made.keep}.`;
    }),
  );

  define(
    lun,
    "attach <name> <path>",
    "Serve an existing file or block device in place",
    "lun attach vm vm.img",
  ).action((name, path, _, command) =>
    callAndShow(command, "lun.attach", { name, path: resolve(path) }, (made) => {
      return `Attached ${made.attached?.path} as LUN ${name}: ${formatSize(made.size)}.`;
    }),
  );

  define(lun, "reopen <name>", "Try an offline attached LUN again", "lun reopen vm").action(
    (name, _, command) => callAndShow(command, "lun.reopen", { name }, () => `LUN ${name} is online.`),
  );

  define(
    lun,
    "trust <name>",
    "Accept an attached file's snapshots again, after only its time changed",
    "lun trust vm",
  ).action(async (name, _, command) => {
    await confirm(command, `If another program wrote to ${name}, its snapshots hold wrong data. Trust them?`);
    await callAndShow(command, "lun.trust", { name }, () => `The snapshots of ${name} are trusted again.`);
  });

  define(lun, "list", "List LUNs, also deleted ones that are still kept", "lun list").action((_, command) =>
    callAndShow(command, "lun.list", {}, renderLuns),
  );

  define(lun, "show <name>", "Show one LUN", "lun show db").action((name, _, command) =>
    callAndShow(command, "lun.show", { name }, renderLun),
  );

  define(lun, "resize <name> <size>", "Grow or shrink a LUN", "lun resize db 20G")
    .option("--force", "to shrink it, cut its open connections")
    .action(async (name, text, options, command) => {
      const size = parseSize(text);
      const before = await withClient(command, (client) => client.call("lun.show", { name }));
      if (size < before.size)
        await confirm(command, `Cut the last ${formatSize(before.size - size)} off ${name}?`);
      await callAndShow(command, "lun.resize", { name, size, ...options }, () => {
        return `LUN ${name} has ${formatSize(size)} now. Clients see that when they next connect.`;
      });
    });

  withLunSettings(define(lun, "set <name>", "Change a LUN's settings", "lun set db --keep 7d")).action(
    (name, options, command) => callAndShow(command, "lun.set", { name, ...options }, renderLun),
  );

  define(
    lun,
    "delete <name>",
    "Delete a LUN and its history; snapshots, clones and an attached file stay",
    "lun delete db",
  )
    .option("--force", "cut its open connections")
    .action(async (name, options, command) => {
      await confirm(command, `Delete LUN ${name} and its history?`);
      await callAndShow(command, "lun.delete", { name, ...options }, ({ kept }) => {
        return `Deleted LUN ${name}.${kept ? " Its snapshots and pinned bookmarks stay; a revert to one brings it back." : ""}`;
      });
    });
}
