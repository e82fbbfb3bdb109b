import type { Command } from "commander";
import type { Result } from "../../protocol/control/index.js";
import { formatAttributes, parsePairs } from "../../protocol/control/points.js";
import { callAndShow, define, repeated } from "./command.js";
import { localTime, table } from "./output.js";

function renderDependencies({ dependencies }: Result<"dependency.list">): string[] {
  return table(
    dependencies,
    {
      NAME: (each) => each.name,
      PARENT: (each) => each.parent,
      CHILDREN: (each) => each.children.join(","),
      KEYS: (each) => each.keys.join(","),
      RESOLVER: (each) => each.resolver,
    },
    "No dependencies.",
  );
}

function renderRestore({ attributes, images }: Result<"restore">): string[] {
  return [
    `Restored ${formatAttributes(attributes)}`,
    ...images.map(
      ({ lun, seq, time, virtual }) => `Mapped ${lun}@seq:${seq} (${localTime(time)}) to ${virtual}.`,
    ),
  ];
}

export function addDependencyCommands(program: Command): void {
  const dependency = define(program, "dependency", "Declare that LUNs belong together", "dependency list");

  define(
    dependency,
    "add <name>",
    "Tie a parent LUN to its children, or to a database that recovers by itself",
    "dependency add docs --parent files --child db --key path --key version",
    `dependency add docs --parent files --resolver '/usr/local/bin/roll-db "$1"'`,
  )
    .requiredOption("--parent <lun>", "the LUN with the files")
    .option("--child <lun>", "a LUN that must agree with it; may be repeated", repeated(String))
    .option(
      "--key <attribute>",
      "an attribute that ties their bookmarks together; may be repeated",
      repeated(String),
    )
    .option("--resolver <command>", "gets a transaction id as $1, and prints KEY=VALUE lines")
    .option("--timeout <duration>", "for the resolver (default: 10m)")
    .action((name, { child, key, ...options }, command) =>
      callAndShow(command, "dependency.add", { name, children: child, keys: key, ...options }, () => {
        return `Added dependency ${name}.`;
      }),
    );

  define(dependency, "list", "List dependencies", "dependency list").action((_, command) =>
    callAndShow(command, "dependency.list", {}, renderDependencies),
  );

  define(dependency, "delete <name>", "Forget a dependency", "dependency delete docs").action(
    (name, _, command) =>
      callAndShow(command, "dependency.delete", { name }, () => `Deleted dependency ${name}.`),
  );

  define(
    program,
    "restore <dependency> [attributes...]",
    "Map images of a dependency's LUNs that agree with each other, all or none",
    "restore docs path=/report.odt version=3",
    "restore docs --transaction 8812 --to restore0",
  )
    .option("--transaction <id>", "have the resolver find the attributes")
    .option(
      "--to <virtual>",
      "the virtual LU for the parent, then for each child (default: free ones)",
      repeated(String),
    )
    .action((name, words, options, command) =>
      callAndShow(
        command,
        "restore",
        { dependency: name, attributes: parsePairs(words), ...options },
        renderRestore,
      ),
    );
}
