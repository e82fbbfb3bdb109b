import type { Command } from "commander";
import type { Result } from "../../protocol/control/index.js";
import { formatSize } from "../../protocol/control/values.js";
import { callAndShow, confirm, define, pointArgument, repeated, show, withClient } from "./command.js";
import { localTime, table } from "./output.js";
import { refreshSpace, spaceAge } from "./status.js";

function renderList({ snapshots }: Result<"snapshot.list">): string[] {
  const known = (bytes?: number): string | undefined => (bytes === undefined ? undefined : formatSize(bytes));
  return table(
    snapshots,
    {
      SNAPSHOT: (each) => `${each.snapshot}${each.hidden ? " (hidden)" : ""}`,
      TIME: (each) => localTime(each.time),
      SEQ: (each) => each.seq,
      SIZE: (each) => formatSize(each.size),
      UNIQUE: (each) => known(each.uniqueBytes),
      "DELETE FREES": (each) => known(each.freeableBytes),
    },
    "No snapshots.",
  );
}

export function addSnapshotCommands(program: Command): void {
  const snapshot = define(program, "snapshot", "Name and keep moments", "snapshot create db@nightly");

  define(
    snapshot,
    "create <snapshots...>",
    "Take snapshots as one atomic set",
    "snapshot create db@nightly wal@nightly",
    "snapshot create db@before-drop --from db@time:10:13:59",
  )
    .option(
      "--from <point>",
      "keep this past point instead of the present; one for each LUN",
      repeated(pointArgument),
    )
    .action((snapshots, options, command) =>
      callAndShow(command, "snapshot.create", { snapshots, ...options }, (set) =>
        set.snapshots.map((each) => `Created ${each.snapshot} at record ${each.seq}.`),
      ),
    );

  define(snapshot, "list [name]", "List snapshots, and the space that each holds", "snapshot list db").action(
    (name, _, command) =>
      withClient(command, async (client) => {
        const isFresh = await refreshSpace(client);
        show(command, await client.call("snapshot.list", { name }), (list) => [
          ...renderList(list),
          ...(isFresh ? [] : [spaceAge(list.measuredTime)]),
        ]);
      }),
  );

  define(snapshot, "delete <snapshot>", "Delete a snapshot", "snapshot delete db@nightly").action(
    async (name, _, command) => {
      await confirm(command, `Delete snapshot ${name}?`);
      await callAndShow(command, "snapshot.delete", { snapshot: name }, () => `Deleted ${name}.`);
    },
  );
}
