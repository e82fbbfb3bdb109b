import type { Result } from "../../protocol/control/methods/index.js";
import type { volumeMethods } from "../../protocol/control/methods/volume.js";
import { isoTime } from "../../protocol/control/time.js";
import { parseName } from "../../protocol/control/values.js";
import { RetrolunError } from "../../protocol/errors.js";
import { readPartitions } from "../../protocol/images/partitions/index.js";
import type { Handlers } from "../control/context.js";
import type { Services } from "../services.js";
import { formatExtent, type Layout, sizeOf } from "../volumes/layout.js";

function describeVolume(services: Services, name: string): Result<"volume.show"> {
  const { volumes, imports, namespace, marks, masks, leases } = services;
  const origin = imports.volume(name)?.origin;
  const volume = volumes.volume(name) ?? imports.volume(name);
  if (!volume)
    throw new RetrolunError("VOLUME_NOT_FOUND", `there is no volume "${name}"; see "retrolun volume list"`);
  const target = namespace.get(name);
  return {
    name,
    size: sizeOf(volume),
    extents: volume.extents.map(({ lun, offsetBytes, lengthBytes }) => ({
      lun,
      offset: offsetBytes,
      length: lengthBytes,
    })),
    stripe: volume.stripeBytes,
    createdTime: isoTime(volume.createdTime),
    ...marks.of(target),
    ...(origin && {
      readOnly: true,
      imported: { setId: origin.setId, host: origin.host, snapshot: origin.snapshot },
    }),
    hosts: [...masks.grants(target)],
    snapshots: target.snapshotNames().length,
    connections: leases.connected(name).length,
  };
}

async function createVolumes(
  { store, volumes }: Services,
  layouts: ReadonlyMap<string, Layout>,
): Promise<void> {
  if (layouts.size > 0) await store.commit(volumes.create(layouts));
  volumes.applyMarks();
}

export const volumeHandlers: Handlers<typeof volumeMethods> = {
  async "volume.create"({ name, extents, stripe }, services) {
    await createVolumes(services, new Map([[name, { extents, stripeBytes: stripe }]]));
    return describeVolume(services, name);
  },

  async "volume.scan"({ lun }, services) {
    const { luns, volumes } = services;
    luns.get(lun);
    const table = await readPartitions(luns.valve(lun));
    if (!table) {
      const message = `LUN "${lun}" has no GPT or MBR; partition it, or use "retrolun volume create"`;
      throw new RetrolunError("NO_PARTITION_TABLE", message);
    }
    const known = new Map(
      volumes.on(lun).map((name) => [volumes.layoutOf(name).extents.map(formatExtent).join(), name]),
    );
    const added = new Map<string, Layout>();
    const found = table.partitions.map(({ number, offsetBytes, lengthBytes }) => {
      const extent = { lun, offsetBytes, lengthBytes };
      const existing = known.get(formatExtent(extent));
      const name = existing ?? parseName(`${lun}-part${number}`);
      if (!existing) added.set(name, { extents: [extent] });
      return { name, partition: number, created: !existing };
    });
    await createVolumes(services, added);
    const described = found.map((each) => ({ ...describeVolume(services, each.name), ...each }));
    return { scheme: table.scheme, volumes: described, warnings: [...table.warnings] };
  },

  "volume.list": (_, services) => ({
    volumes: [...services.volumes.names(), ...services.imports.names()]
      .sort()
      .map((name) => describeVolume(services, name)),
  }),

  "volume.show": ({ name }, services) => describeVolume(services, name),

  async "volume.delete"({ name, force }, services) {
    const { store, volumes, leases, annotations, coordinator, namespace, writers } = services;
    const { imported } = describeVolume(services, name);
    if (imported) {
      const message = `volume "${name}" is imported; "retrolun set release ${imported.setId}" removes it`;
      throw new RetrolunError("WRONG_KIND", message);
    }
    coordinator.requireIdle(name);
    const target = namespace.get(name);
    const [snapshot] = target.snapshotNames();
    if (snapshot) {
      const message = `volume "${name}" has snapshots, such as "${name}@${snapshot}"; delete them first`;
      throw new RetrolunError("LUN_HAS_SNAPSHOTS", message);
    }
    writers.requireNoneFor(name);
    await leases.withoutClients([name], force, () => store.commit([volumes.remove(name)]));
    volumes.applyMarks();
    await annotations.tidy([target]);
    return { name };
  },
};
