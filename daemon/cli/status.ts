import type { Command } from "commander";
import type { ControlClient, Result } from "../../protocol/control/index.js";
import { counted } from "../../protocol/control/text.js";
import { formatDuration, formatSize } from "../../protocol/control/values.js";
import { RetrolunError } from "../../protocol/errors.js";
import { callAndShow, define, pointArgument, show, withClient } from "./command.js";
import { fields, localTime, table } from "./output.js";

/** Gives the daemon a moment to measure space. Resolves to whether the figures are fresh. */
export function refreshSpace(client: ControlClient): Promise<boolean> {
  // A store too damaged to measure is when its status matters most.
  return client.call("space.measure").then(
    ({ done }) => done,
    () => false,
  );
}

export function spaceAge(measuredTime: string | undefined): string {
  if (measuredTime === undefined) return "Space has not been measured yet; ask again in a while.";
  const age = formatDuration(Math.max(1000, Date.now() - Date.parse(measuredTime)), 1);
  return `The space figures are ${age} old; ask again in a while for newer ones.`;
}

function renderStatus(status: Result<"status">): string[] {
  const { space, listen, remote } = status;
  // A bucket without a cap reports a limit that nothing will reach.
  const limit = status.limitBytes < 2 ** 51 ? ` of ${formatSize(status.limitBytes)}` : "";
  const states = {
    ok: "ok",
    full: "full: writes are refused; delete something or shorten a window, then run gc",
    failed: `failed: ${status.failure}`,
  };
  return fields({
    State: states[status.state],
    Daemon: `retrolun ${status.version}, process ${status.pid}, since ${localTime(status.startedTime)}`,
    Data: status.data,
    NBD: [status.socket, ...listen.map(({ host, port }) => `${host} port ${port}`)].join(", "),
    TLS: status.tls,
    LUNs: status.luns,
    Connections: status.connections,
    Journal: `record ${status.seq}`,
    Bucket: remote && `${remote.location} (${remote.role}), up to record ${remote.publishedSeq}`,
    "  lag": remote && `${formatSize(remote.lagBytes)}, ${remote.lagSeconds.toFixed(1)} s`,
    "  local": remote && `${formatSize(remote.localBytes)} of ${formatSize(remote.localLimitBytes)}`,
    "  error": remote?.error,
    Used: `${formatSize(status.usedBytes)}${limit}${status.collecting ? ", collecting" : ""}`,
    "  live data": space && formatSize(space.liveBytes),
    "  snapshots": space && formatSize(space.snapshotBytes),
    "  history": space && formatSize(space.historyBytes),
    "  garbage": space && formatSize(space.garbageBytes),
  });
}

export function renderScrub({ ok, checkedBytes, damage, problems, truncated }: Result<"scrub">): string[] {
  if (ok) return [`Checked ${formatSize(checkedBytes)}: no damage.`];
  const ranges = table(
    damage,
    { POINT: (range) => range.point, OFFSET: (range) => range.offset, LENGTH: (range) => range.length },
    "No range of a LUN is known to be affected.",
  );
  return [...ranges, ...problems, ...(truncated ? ["There is more damage than is listed."] : [])];
}

export function addStatusCommands(program: Command): void {
  define(
    program,
    "status",
    "Show the daemon's state, and what holds space",
    "status",
    "status --json",
  ).action((_, command) =>
    withClient(command, async (client) => {
      const isFresh = await refreshSpace(client);
      show(command, await client.call("status"), (status) => [
        ...renderStatus(status),
        ...(isFresh ? [] : [spaceAge(status.space?.time)]),
      ]);
    }),
  );

  define(program, "uri <point>", "Print the NBD URI of an export", "uri db", "uri db@time:-5m --tcp")
    .option("--tcp", "for the TCP listeners instead of the Unix socket")
    .action(async (point, options, command) => {
      await callAndShow(command, "uri", { point: pointArgument(point) }, ({ uri, tcp }) => {
        if (!options.tcp) return uri;
        if (tcp.length > 0) return tcp;
        throw new RetrolunError("NOT_LISTENING", "the daemon has no TCP listener; start it with --listen");
      });
    });

  define(program, "gc", "Free the space that nothing needs, and wait until done", "gc").action(
    async (_, command) => {
      await callAndShow(command, "gc", {}, ({ freedBytes }) => `Freed ${formatSize(freedBytes)}.`);
    },
  );

  define(program, "sync", "Wait until the bucket has every change so far", "sync", "sync --timeout 5m")
    .option("--timeout <duration>", "fail after this long")
    .action(async (options, command) => {
      await callAndShow(command, "sync", options, ({ seq }) => `The bucket has every record up to ${seq}.`);
    });

  define(program, "scrub", "Check every stored byte; exit 1 on damage", "scrub").action(
    async (_, command) => {
      const report = await withClient(command, (client) => client.call("scrub"));
      show(command, report, renderScrub);
      const { ok, damage, problems } = report;
      if (ok) return;
      const found = `${counted(damage.length, "damaged range")} and ${counted(problems.length, "other problem")}`;
      throw new RetrolunError(
        "STORE_DAMAGED",
        `found ${found}; overwrite those ranges, or revert to a sound point`,
      );
    },
  );
}
