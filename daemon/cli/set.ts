import { resolve } from "node:path";
import type { Command } from "commander";
import type { ControlClient, Params, Result } from "../../protocol/control/index.js";
import { counted } from "../../protocol/control/text.js";
import { formatSize } from "../../protocol/control/values.js";
import { errorMessage, RetrolunError } from "../../protocol/errors.js";
import { callAndShow, define, show, suggestion, withClient } from "./command.js";
import { fields, localTime, table } from "./output.js";

type SnapshotSet = Result<"set.status">;

function describePhase({ phase, imported, doneBytes = 0, totalBytes = 0 }: SnapshotSet): string {
  if (doneBytes < totalBytes) return `${phase}, ${formatSize(doneBytes)} of ${formatSize(totalBytes)}`;
  return imported ? "imported" : phase;
}

function renderSet(set: SnapshotSet): string[] {
  return fields({
    Set: set.setId,
    State: describePhase(set),
    Failure: set.failure,
    Time: set.time && localTime(set.time),
    To: set.to,
    Snapshots: set.snapshots.map(({ snapshot, provider }) => `${snapshot} (${provider})`).join(", "),
    "LUN copies": set.copies.join(", "),
    ...Object.fromEntries(
      set.writers.map(({ name, metadata }) => [`Writer ${name}`, JSON.stringify(metadata)]),
    ),
  });
}

function renderSets({ sets }: Result<"set.list">): string[] {
  return table(
    sets,
    {
      SET: (set) => set.setId,
      TIME: (set) => set.time && localTime(set.time),
      STATE: describePhase,
      TO: (set) => set.to,
      SNAPSHOTS: (set) => set.snapshots.map(({ snapshot }) => snapshot).join(" "),
    },
    "No sets.",
  );
}

function renderImport({ imported, missing }: Result<"import">): string[] {
  return [
    ...table(imported, { ORIGINAL: (each) => each.original, IMPORTED: (each) => each.name }, ""),
    ...missing.map(({ original, problem }) => `Missing: ${original}: ${problem}`),
  ];
}

/** The file is begun before `findSet` runs, so that a bad path is noticed before anything is frozen. */
async function saveDocument(
  client: ControlClient,
  path: string,
  findSet: () => Promise<string>,
): Promise<void> {
  const { writeAtomically } = await import("../../protocol/atomic-file.js");
  const fill = async (file: { writeFile(text: string): Promise<void> }): Promise<void> =>
    file.writeFile((await client.call("set.document", { setId: await findSet() })).document);
  await writeAtomically(resolve(path), fill, { replace: true });
}

export function createWithDocument(
  command: Command,
  params: Params<"snapshot.create">,
  path: string,
): Promise<Result<"snapshot.create">> {
  return withClient(command, async (client) => {
    let set: Result<"snapshot.create"> | undefined;
    await saveDocument(client, path, async () => {
      set = await client.call("snapshot.create", params);
      return set.setId;
    }).catch((cause) => {
      if (!set) throw cause;
      const retry = suggestion(command, "set", "document", set.setId, path);
      const message = `the set is made, but its document is not written (${errorMessage(cause)}); run ${retry}`;
      throw new RetrolunError("DOCUMENT_NOT_WRITTEN", message, { cause });
    });
    return set!;
  });
}

export function addSetCommands(program: Command): void {
  const set = define(program, "set", "Follow snapshot sets and their transport", "set list");

  define(set, "list", "List sets: finished, under way and lately failed", "set list").action((_, command) =>
    callAndShow(command, "set.list", {}, renderSets),
  );

  define(set, "status <id>", "Show one set", "set status ID").action((setId, _, command) =>
    callAndShow(command, "set.status", { setId }, renderSet),
  );

  define(set, "abort <id>", "Give up a set that is under way", "set abort ID").action((setId, _, command) =>
    callAndShow(command, "set.abort", { setId }, () => `Aborted set ${setId}.`),
  );

  define(set, "document <id> <file>", "Write a set's document again", "set document ID set.xml").action(
    async (setId, path, _, command) => {
      await withClient(command, (client) => saveDocument(client, path, async () => setId));
      show(command, { setId, path }, () => `Wrote ${path}.`);
    },
  );

  define(set, "release <id>", "End an import, on either side", "set release ID")
    .option("--force", "cut the connections to its imported volumes")
    .action((setId, options, command) =>
      callAndShow(command, "set.release", { setId, ...options }, ({ removed, problem }) => [
        `Released set ${setId}.${removed.length > 0 ? ` Removed ${removed.join(", ")}.` : ""}`,
        ...(problem ? [`Release it on its origin too, which could not be told: ${problem}`] : []),
      ]),
    );

  define(
    program,
    "import <document>",
    "Surface the volumes of another daemon's set, read-only",
    "import set.xml",
  )
    .option("--from <host:port>", "the origin's control listener, if not the one in the document")
    .option("--timeout <duration>", "how long to look for the LUNs (default: 30s)")
    .action(async (path, options, command) => {
      const result = await withClient(command, (client) =>
        client.call("import", { path: resolve(path), ...options }),
      );
      show(command, result, renderImport);
      if (result.missing.length === 0) return;
      const release = suggestion(command, "set", "release", result.setId);
      const message = `${counted(result.missing.length, "volume")} did not arrive; to try again, first run ${release}`;
      throw new RetrolunError("LUNS_MISSING", message);
    });
}
