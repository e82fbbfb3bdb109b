import type { Command } from "commander";
import type { Result } from "../../protocol/control/index.js";
import { formatSize } from "../../protocol/control/values.js";
import { describeGrants, describeMarks } from "./access.js";
import { callAndShow, confirm, define } from "./command.js";
import { fields, localTime, table } from "./output.js";

type Volume = Result<"volume.show">;

function describePlace({ imported, extents }: Volume): string {
  if (imported) return `${imported.snapshot} of ${imported.host}`;
  return [...new Set(extents.map(({ lun }) => lun))].join(",");
}

function renderVolume(volume: Volume): string[] {
  return fields({
    Name: volume.name,
    Size: `${formatSize(volume.size)} (${volume.size} bytes)`,
    State: describeMarks(volume) || undefined,
    Created: localTime(volume.createdTime),
    Imported: volume.imported && `${describePlace(volume)}, set ${volume.imported.setId}`,
    Extents: volume.extents.map(({ lun, offset, length }) => `${lun}:${offset}:${length}`).join(" "),
    Stripe: volume.stripe && formatSize(volume.stripe),
    Snapshots: volume.snapshots,
    Hosts: describeGrants(volume.hosts),
    Connections: volume.connections,
  });
}

function renderVolumes({ volumes }: Result<"volume.list">): string[] {
  return table(
    volumes,
    {
      NAME: (volume) => volume.name,
      SIZE: (volume) => formatSize(volume.size),
      ON: describePlace,
      SNAPSHOTS: (volume) => volume.snapshots,
      CONNECTIONS: (volume) => volume.connections,
      HOSTS: (volume) => volume.hosts.map(({ host }) => host).join(","),
      STATE: describeMarks,
    },
    'No volumes. Make one with "retrolun volume create NAME LUN:OFFSET:LENGTH".',
  );
}

function renderScan({ volumes, warnings }: Result<"volume.scan">): string[] {
  const rows = table(
    volumes,
    {
      PARTITION: (volume) => volume.partition,
      VOLUME: (volume) => volume.name,
      SIZE: (volume) => formatSize(volume.size),
      STATE: (volume) => (volume.created ? "created" : "existed"),
    },
    "The table has no partitions.",
  );
  return [...rows, ...warnings.map((warning) => `Warning: ${warning}`)];
}

export function addVolumeCommands(program: Command): void {
  const volume = define(program, "volume", "Export parts of LUNs, or several as one", "volume scan disk");

  define(
    volume,
    "create <name> <extents...>",
    "Make a volume of extents, each LUN:OFFSET:LENGTH",
    "volume create data disk1:1M:10G disk2:1M:10G",
    "volume create fast a:0:1G b:0:1G --stripe 64k",
  )
    .option("--stripe <size>", "take this much from each extent in turn, instead of one after another")
    .action((name, extents, options, command) =>
      callAndShow(command, "volume.create", { name, extents, ...options }, ({ size }) => {
        return `Created volume ${name}: ${formatSize(size)}.`;
      }),
    );

  define(volume, "scan <lun>", "Make a volume of each partition in a GPT or MBR", "volume scan disk").action(
    (lun, _, command) => callAndShow(command, "volume.scan", { lun }, renderScan),
  );

  define(volume, "list", "List volumes, also imported ones", "volume list").action((_, command) =>
    callAndShow(command, "volume.list", {}, renderVolumes),
  );

  define(volume, "show <name>", "Show one volume", "volume show data").action((name, _, command) =>
    callAndShow(command, "volume.show", { name }, renderVolume),
  );

  define(volume, "delete <name>", "Delete a volume; its bytes stay on its LUNs", "volume delete data")
    .option("--force", "cut its open connections")
    .action(async (name, options, command) => {
      await confirm(command, `Delete volume ${name}?`);
      await callAndShow(command, "volume.delete", { name, ...options }, () => `Deleted volume ${name}.`);
    });
}
