import { resolve } from "node:path";
import type { Command } from "commander";
import { callAndShow, define } from "./command.js";
import { table } from "./output.js";

export function addDescriptorCommands(program: Command): void {
  const descriptor = define(
    program,
    "descriptor",
    "Describe a LUN's layers to a hypervisor that thinks in redo logs",
    "descriptor create vm /srv/vm-layers",
  );

  define(
    descriptor,
    "create <name> <directory>",
    "Keep a directory of descriptors, one for each layer, or write it anew",
    "descriptor create vm /srv/vm-layers --server nbd://storage.example",
  )
    .option("--server <uri>", "how the hypervisor reaches this daemon (default: its Unix socket)")
    .action((name, directory, options, command) =>
      callAndShow(
        command,
        "descriptor.create",
        { name, directory: directory && resolve(directory), ...options },
        (made) => {
          return `The descriptors of ${name} are in ${made.directory}/current.`;
        },
      ),
    );

  define(descriptor, "list", "List the directories of descriptors", "descriptor list").action((_, command) =>
    callAndShow(command, "descriptor.list", {}, ({ descriptors }) =>
      table(
        descriptors,
        { NAME: (each) => each.name, DIRECTORY: (each) => each.directory, PROBLEM: (each) => each.problem },
        "No descriptors.",
      ),
    ),
  );

  define(descriptor, "delete <name>", "Remove a LUN's descriptors", "descriptor delete vm").action(
    (name, _, command) =>
      callAndShow(command, "descriptor.delete", { name }, () => `Removed the descriptors of ${name}.`),
  );
}
