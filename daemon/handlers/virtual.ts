import type { Result } from "../../protocol/control/methods/index.js";
import type { virtualMethods } from "../../protocol/control/methods/virtual.js";
import { isoTime } from "../../protocol/control/time.js";
import type { Handlers } from "../control/context.js";
import { withPoints } from "../history/points.js";
import type { Services } from "../services.js";

function describeVirtual(services: Services, name: string): Result<"virtual.map"> {
  const { virtuals, namespace, marks, masks, leases } = services;
  const { image, unmappedTime } = virtuals.get(name);
  const target = namespace.get(name);
  return {
    name,
    image: image && {
      point: image.point,
      time: isoTime(image.time),
      size: virtuals.device(name).sizeBytes,
      mappedTime: isoTime(image.mappedTime),
    },
    unmappedTime: unmappedTime === undefined ? undefined : isoTime(unmappedTime),
    ...marks.of(target),
    hosts: [...masks.grants(target)],
    connections: leases.connected(name).length,
  };
}

function describeAll(services: Services, names: readonly string[]): Result<"virtual.list"> {
  return { virtuals: names.map((name) => describeVirtual(services, name)) };
}

export const virtualHandlers: Handlers<typeof virtualMethods> = {
  async "virtual.create"({ names }, services) {
    for (const name of names) services.namespace.requireFree(name);
    await services.store.commit(services.virtuals.create(names));
    return describeAll(services, names);
  },

  "virtual.list": (_, services) => describeAll(services, services.virtuals.names()),

  async "virtual.map"({ point, name: named }, services) {
    const { store, virtuals } = services;
    const name = virtuals.choose(1, named === undefined ? [] : [named])[0]!;
    await withPoints(services, [point], ([source]) => store.commit(virtuals.map(name, source!)));
    return describeVirtual(services, name);
  },

  async "virtual.unmap"({ names, force }, services) {
    const { store, virtuals, leases } = services;
    const mapped = names.filter((name) => virtuals.get(name).image);
    if (mapped.length > 0) {
      await leases.withoutClients(mapped, force, () =>
        store.commit(mapped.flatMap((name) => virtuals.unmap(name))),
      );
    }
    return describeAll(services, names);
  },

  async "virtual.delete"({ name, force }, { store, virtuals, leases, annotations, namespace }) {
    const removal = virtuals.remove(name);
    const target = namespace.get(name);
    await leases.withoutClients([name], force, () => store.commit([removal]));
    await annotations.tidy([target]);
    return { name };
  },
};
