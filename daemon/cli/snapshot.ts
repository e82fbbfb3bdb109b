import type { Command } from "commander";
import type { Result } from "../../protocol/control/index.js";
import { invalid } from "../../protocol/control/text.js";
import { formatSize } from "../../protocol/control/values.js";
import { callAndShow, confirm, define, pointArgument, repeated, show, withClient } from "./command.js";
import { localTime, table } from "./output.js";
import { createWithDocument } from "./set.js";
import { refreshSpace, spaceAge } from "./status.js";

function renderSnapshots({ snapshots }: Result<"snapshot.list">): string[] {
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

function renderCreated({ snapshots }: Result<"snapshot.create">): string[] {
  return snapshots.map(({ snapshot, provider, seq }) =>
    provider === "journal"
      ? `Created ${snapshot} at record ${seq}.`
      : `Created ${snapshot} with provider ${provider}.`,
  );
}

export function addSnapshotCommands(program: Command): void {
  const snapshot = define(program, "snapshot", "Name and keep moments", "snapshot create db@nightly");

  define(
    snapshot,
    "create <snapshots...>",
    "Take snapshots of LUNs and volumes as one atomic set",
    "snapshot create db@nightly wal@nightly",
    "snapshot create db@before-drop --from db@time:10:13:59",
    "snapshot create data@nightly --transportable --to backup --document nightly.xml",
  )
    .option(
      "--from <point>",
      "keep this past point instead of the present; one for each LUN",
      repeated(pointArgument),
    )
    .option("--provider <name>", "make the copies with this provider, not the first that fits")
    .option("--transportable", "make the set for import by another daemon")
    .option("--to <host>", "the host that may import it")
    .option("--document <file>", "write the document that the other daemon imports")
    .action(async (snapshots, { document, ...options }, command) => {
      const params = { snapshots, ...options };
      if (document === undefined) return callAndShow(command, "snapshot.create", params, renderCreated);
      if (!options.transportable) throw invalid("--document goes with --transportable and --to HOST");
      const set = await createWithDocument(command, params, document);
      show(command, set, () => [
        ...renderCreated(set),
        `Wrote ${document}, for "retrolun import" on ${options.to}.`,
      ]);
    });

  define(snapshot, "list [name]", "List snapshots, and the space that each holds", "snapshot list db").action(
    (name, _, command) =>
      withClient(command, async (client) => {
        const isFresh = await refreshSpace(client);
        show(command, await client.call("snapshot.list", { name }), (list) => [
          ...renderSnapshots(list),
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
