import { type Command, Option } from "commander";
import type { Result } from "../../protocol/control/index.js";
import { formatAttributes, parsePairs } from "../../protocol/control/points.js";
import { formatSize } from "../../protocol/control/values.js";
import { callAndShow, define, wholeNumber } from "./command.js";
import { table } from "./output.js";

const LIMIT_COLUMNS = {
  IOPS: ({ iops }: { iops: number }) => iops || undefined,
  BANDWIDTH: ({ bandwidth }: { bandwidth: number }) => (bandwidth ? `${formatSize(bandwidth)}/s` : undefined),
};

function renderContainers(...containers: Result<"container.set">[]): string[] {
  return table(
    containers,
    {
      NAME: (each) => each.name,
      PROVISIONED: (each) => formatSize(each.provisioned),
      QUOTA: (each) => (each.quota ? formatSize(each.quota) : undefined),
      HOSTS: (each) => (each.hosts ? ["local", ...each.hosts].join(",") : "any"),
      KEEP: (each) => each.keep,
      ...LIMIT_COLUMNS,
      LUNS: (each) => each.luns.join(","),
    },
    "No containers.",
  );
}

function renderLimits(...limits: Result<"limit.set">[]): string[] {
  return table(limits, { NAME: (each) => each.name, ...LIMIT_COLUMNS }, "No LUN has limits.");
}

function renderLabels(...luns: Result<"label.set">[]): string[] {
  return table(
    luns,
    { NAME: (each) => each.name, LABELS: (each) => formatAttributes(each.labels) },
    "No LUN matches.",
  );
}

function withLimits(command: Command): Command {
  return command
    .option("--iops <count>", "reads and writes a second for each LUN; 0 for no limit", wholeNumber)
    .option("--bandwidth <size>", "bytes a second for each LUN; 0 for no limit");
}

function addContainerCommands(program: Command): void {
  const container = define(
    program,
    "container",
    "Group LUNs under a quota, defaults and allowed hosts",
    "container list",
  );
  const settings = { create: "Create a container", set: "Change a container" } as const;
  for (const verb of ["create", "set"] as const) {
    withLimits(
      define(
        container,
        `${verb} <name>`,
        settings[verb],
        `container ${verb} acme --quota 1T --hosts web,backup`,
      ),
    )
      .option("--quota <size>", "what its LUNs' sizes may add up to; 0 for no quota")
      .option("--hosts <names>", "the only hosts besides local that may open its LUNs, separated by commas")
      .addOption(new Option("--any-host", "allow any host again").conflicts("hosts"))
      .option("--keep <duration>", "the history window of a new LUN")
      .addOption(new Option("--when-full <action>", "for a new LUN").choices(["shorten", "refuse"]))
      .action((name, { hosts, anyHost, ...options }, command) => {
        const allowed = anyHost ? null : hosts?.split(/[\s,]+/).filter(Boolean);
        return callAndShow(
          command,
          `container.${verb}`,
          { name, ...options, hosts: allowed },
          renderContainers,
        );
      });
  }
  define(container, "list", "List containers and their LUNs", "container list").action((_, command) =>
    callAndShow(command, "container.list", {}, ({ containers }) => renderContainers(...containers)),
  );
  const moves = { add: "Move LUNs into a container", remove: "Take LUNs out of a container" } as const;
  for (const verb of ["add", "remove"] as const) {
    define(container, `${verb} <name> <luns...>`, moves[verb], `container ${verb} acme db wal`).action(
      (name, luns, _, command) => callAndShow(command, `container.${verb}`, { name, luns }, renderContainers),
    );
  }
  define(container, "delete <name>", "Delete a container that has no LUNs", "container delete acme").action(
    (name, _, command) =>
      callAndShow(command, "container.delete", { name }, () => `Deleted container ${name}.`),
  );
}

export function addTenantCommands(program: Command): void {
  addContainerCommands(program);

  const limit = define(program, "limit", "Limit the I/O of LUNs", "limit set db --iops 5000");
  withLimits(
    define(limit, "set <name>", "Set a LUN's own limits", "limit set db --iops 5000 --bandwidth 100M"),
  ).action((name, options, command) => callAndShow(command, "limit.set", { name, ...options }, renderLimits));
  define(limit, "list", "List the LUNs that have limits", "limit list").action((_, command) =>
    callAndShow(command, "limit.list", {}, ({ limits }) => renderLimits(...limits)),
  );
  define(
    limit,
    "delete <name>",
    "Give a LUN its container's limits again, or none",
    "limit delete db",
  ).action((name, _, command) => callAndShow(command, "limit.delete", { name }, renderLimits));

  const label = define(program, "label", "Label LUNs, and find them by their labels", "label find env=prod");
  define(label, "set <name> <pairs...>", "Add or change labels", "label set db env=prod team=shop").action(
    (name, pairs, _, command) =>
      callAndShow(command, "label.set", { name, labels: parsePairs(pairs) }, renderLabels),
  );
  define(label, "remove <name> <keys...>", "Remove labels", "label remove db team").action(
    (name, remove, _, command) => callAndShow(command, "label.set", { name, remove }, renderLabels),
  );
  define(label, "find [pairs...]", "List the LUNs that have all these labels", "label find env=prod").action(
    (pairs, _, command) =>
      callAndShow(command, "label.find", { labels: parsePairs(pairs) }, ({ luns }) => renderLabels(...luns)),
  );
}
