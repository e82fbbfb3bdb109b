import type { Command } from "commander";
import type { Result } from "../../protocol/control/index.js";
import { formatSize } from "../../protocol/control/values.js";
import { describeMarks } from "./access.js";
import { callAndShow, confirm, define, pointArgument } from "./command.js";
import { localTime, table } from "./output.js";

function renderVirtuals({ virtuals }: Result<"virtual.list">): string[] {
  return table(
    virtuals,
    {
      NAME: (each) => each.name,
      IMAGE: ({ image }) => image?.point,
      "AS OF": ({ image }) => image && localTime(image.time),
      SIZE: ({ image }) => image && formatSize(image.size),
      CONNECTIONS: (each) => each.connections,
      HOSTS: (each) => each.hosts.map(({ host }) => host).join(","),
      MARKS: describeMarks,
    },
    'No virtual LUs. Make some with "retrolun virtual create NAME...".',
  );
}

export function addVirtualCommands(program: Command): void {
  const virtual = define(
    program,
    "virtual",
    "Stable export names for restore images",
    "virtual create restore0",
    "virtual map db@time:-5m",
  );

  define(virtual, "create <names...>", "Create virtual LUs", "virtual create restore0 restore1").action(
    (names, _, command) => callAndShow(command, "virtual.create", { names }, renderVirtuals),
  );

  define(virtual, "list", "List virtual LUs and their images", "virtual list").action((_, command) =>
    callAndShow(command, "virtual.list", {}, renderVirtuals),
  );

  define(
    virtual,
    "map <point> [name]",
    "Put a writable image of a point behind a virtual LU; without a name, any free one",
    "virtual map db@nightly restore0",
  ).action((point, name, _, command) =>
    callAndShow(command, "virtual.map", { point: pointArgument(point), name }, (mapped) => {
      return `Mapped ${mapped.image?.point} to ${mapped.name}.`;
    }),
  );

  define(
    virtual,
    "unmap <names...>",
    "Throw away images, and what was written to them",
    "virtual unmap restore0",
  )
    .option("--force", "cut open connections")
    .action(async (names, options, command) => {
      await confirm(command, `Throw away what was written to ${names.join(" and ")}?`);
      await callAndShow(
        command,
        "virtual.unmap",
        { names, ...options },
        () => `Unmapped ${names.join(", ")}.`,
      );
    });

  define(virtual, "delete <name>", "Delete a virtual LU that has no image", "virtual delete restore0")
    .option("--force", "cut open connections")
    .action((name, options, command) =>
      callAndShow(command, "virtual.delete", { name, ...options }, () => `Deleted virtual LU ${name}.`),
    );
}
