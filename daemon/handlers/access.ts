import type { accessMethods } from "../../protocol/control/methods/access.js";
import type { Result } from "../../protocol/control/methods/index.js";
import { invalid } from "../../protocol/control/text.js";
import { isoTime } from "../../protocol/control/time.js";
import { RetrolunError } from "../../protocol/errors.js";
import { commitInParts } from "../../providers/table.js";
import { describePeer } from "../access/hosts.js";
import type { Handlers } from "../control/context.js";
import { revoke } from "../exports/leases.js";
import { type Subject, snapshotsOf } from "../exports/namespace.js";
import type { Services } from "../services.js";

async function applyMasks({ leases, masks }: Services, subject: Subject): Promise<Result<"mask">> {
  return { name: subject.name, hosts: [...masks.grants(subject)], cut: await leases.enforce(subject) };
}

export const accessHandlers: Handlers<typeof accessMethods> = {
  async mark({ name, revertOnClose, ...wanted }, { namespace, marks, leases, store, log }, context) {
    const subject = namespace.subject(name);
    if (revertOnClose) {
      let remove = (): void => {};
      context.onClose(() => {
        remove();
        log.info(`temporary marks on "${name}" ended with their control connection`);
        return leases.enforce(subject);
      });
      remove = marks.overlay(subject, wanted);
    } else if (wanted.hidden !== undefined || wanted.readOnly !== undefined) {
      await store.commit([marks.set(subject, wanted)]);
      marks.uncover(subject, wanted);
    }
    await leases.enforce(subject);
    return { name, ...marks.of(subject) };
  },

  async unmask({ name, ...grant }, services) {
    const subject = services.namespace.subject(name);
    services.hosts.require(grant.host);
    const container = services.tenants.barring(subject, grant.host);
    if (container) {
      const message = `container "${container}" does not allow host "${grant.host}"; add it with "retrolun container set ${container} --hosts"`;
      throw new RetrolunError("HOST_NOT_ALLOWED", message);
    }
    if (subject.parent && grant.history) {
      throw invalid(`a snapshot has no history of its own; give --history with "${subject.parent.name}"`);
    }
    await services.store.commit([services.masks.unmask(subject, grant)]);
    return applyMasks(services, subject);
  },

  async mask({ name, host }, services) {
    const subject = services.namespace.subject(name);
    services.hosts.require(host);
    const snapshots = subject.parent ? [] : snapshotsOf(services.namespace.get(name));
    await commitInParts(services.store, services.masks.mask(subject, host, snapshots));
    return applyMasks(services, subject);
  },

  async "host.add"({ name, ...host }, { store, hosts }) {
    await store.commit([hosts.add(name, host)]);
    return { name, ...host };
  },

  "host.list"(_, { hosts, masks, namespace }) {
    const all = [...hosts.all()].map(([name, host]) => ({ name, ...host, exports: [] as string[] }));
    const byName = new Map(all.map((host) => [host.name, host]));
    for (const subject of namespace.targets().flatMap((target) => [target, ...snapshotsOf(target)])) {
      for (const host of masks.ownHosts(subject)) byName.get(host)?.exports.push(subject.name);
    }
    return { hosts: all };
  },

  async "host.delete"({ name }, { store, hosts, masks, leases, tenants }) {
    const removal = hosts.remove(name);
    await commitInParts(store, [...masks.forgetHost(name), ...tenants.forgetHost(name), removal]);
    return { name, cut: await leases.enforce() };
  },

  "connection.list"({ name }, { leases, hosts, namespace }) {
    if (name !== undefined) namespace.get(name);
    return {
      connections: leases.connected(name).map(({ connection, peer, readOnly }) => ({
        id: connection.id,
        export: connection.exportName,
        peer: describePeer(peer),
        hosts: hosts.of(peer),
        tls: peer.tls,
        readOnly,
        connectedTime: isoTime(connection.connectedTime),
        ...connection.counters,
      })),
    };
  },

  async "connection.cut"({ id }, { leases }) {
    const lease = leases.connected().find(({ connection }) => connection.id === id);
    if (!lease) {
      throw new RetrolunError(
        "CONNECTION_NOT_FOUND",
        `there is no connection ${id}; see "retrolun connection list"`,
      );
    }
    await revoke([lease]);
    return { id };
  },
};
