import type { z } from "zod";
import type { Result } from "../../protocol/control/methods/index.js";
import type { tenantMethods } from "../../protocol/control/methods/tenant.js";
import { invalid } from "../../protocol/control/text.js";
import { formatDuration } from "../../protocol/control/values.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { Change } from "../../providers/journal/index.js";
import type { Handlers } from "../control/context.js";
import type { Services } from "../services.js";
import type { Container } from "../tenants/tenants.js";

const MAX_LABELS = 32;
const NEW_CONTAINER: Container = { quota: 0, iops: 0, bandwidth: 0 };

type Given = z.output<(typeof tenantMethods)["container.set"]["params"]>;

function describeContainer({ tenants }: Services, name: string): Result<"container.set"> {
  const { hosts, keep, ...container } = tenants.get(name);
  const luns = tenants.members(name).sort();
  const provisioned = luns.reduce((sum, lun) => sum + tenants.sizeOf(lun), 0);
  return {
    name,
    ...container,
    provisioned,
    luns,
    hosts: hosts && [...hosts],
    keep: keep === undefined ? undefined : formatDuration(keep),
  };
}

/** Allowed hosts and limits hold for open connections too. */
async function commitAndEnforce(services: Services, changes: Change[]): Promise<void> {
  await services.store.commit(changes);
  await services.leases.enforce();
}

async function setContainer(
  services: Services,
  before: Container,
  { name, hosts, ...given }: Given,
): Promise<Result<"container.set">> {
  for (const host of hosts ?? []) services.hosts.require(host);
  const container = { ...before, ...given, ...(hosts !== undefined && { hosts: hosts ?? undefined }) };
  await commitAndEnforce(services, [services.tenants.containers.put(name, container)]);
  return describeContainer(services, name);
}

export const tenantHandlers: Handlers<typeof tenantMethods> = {
  "container.create"(given, services) {
    services.tenants.requireFree(given.name);
    return setContainer(services, NEW_CONTAINER, given);
  },

  "container.set": (given, services) => setContainer(services, services.tenants.get(given.name), given),

  "container.list"(_, services) {
    const names = [...services.tenants.containers.rows.keys()].sort();
    return { containers: names.map((name) => describeContainer(services, name)) };
  },

  async "container.delete"({ name }, services) {
    const [lun] = describeContainer(services, name).luns;
    if (lun) {
      throw new RetrolunError(
        "CONTAINER_NOT_EMPTY",
        `container "${name}" has LUNs, such as "${lun}"; delete or remove them first`,
      );
    }
    await services.store.commit([services.tenants.containers.remove(name)]);
    return { name };
  },

  async "container.add"({ name, luns }, services) {
    const { tenants } = services;
    const targets = luns.map((lun) => services.luns.get(lun));
    tenants.requireRoom(new Map(luns.map((lun) => [lun, tenants.sizeOf(lun)])), name);
    await commitAndEnforce(
      services,
      targets.map((target) => tenants.memberships.put(target, name)),
    );
    return describeContainer(services, name);
  },

  async "container.remove"({ name, luns }, services) {
    const { tenants, namespace } = services;
    tenants.get(name);
    const stranger = luns.find((lun) => tenants.containerOf(lun) !== name);
    if (stranger)
      throw new RetrolunError(
        "LUN_NOT_FOUND",
        `container "${name}" has no LUN "${stranger}"; see "retrolun container list"`,
      );
    await commitAndEnforce(
      services,
      luns.map((lun) => tenants.memberships.remove(namespace.get(lun))),
    );
    return describeContainer(services, name);
  },

  async "limit.set"({ name, ...given }, services) {
    const { tenants, namespace } = services;
    if (Object.keys(given).length === 0) throw invalid("nothing to set; give --iops or --bandwidth");
    const target = namespace.get(name);
    await commitAndEnforce(services, [
      tenants.ownLimits.put(target, { ...tenants.limitsOf(target), ...given }),
    ]);
    return { name, ...tenants.limitsOf(target) };
  },

  async "limit.delete"({ name }, services) {
    const target = services.namespace.get(name);
    await commitAndEnforce(services, [services.tenants.ownLimits.remove(target)]);
    return { name, ...services.tenants.limitsOf(target) };
  },

  "limit.list"(_, { tenants, namespace }) {
    const all = namespace.targets().map((target) => ({ name: target.name, ...tenants.limitsOf(target) }));
    return { limits: all.filter(({ iops, bandwidth }) => iops > 0 || bandwidth > 0) };
  },

  async "label.set"({ name, labels: added, remove }, { tenants, namespace, store }) {
    const target = namespace.get(name);
    const entries = Object.entries({ ...tenants.labels.get(target), ...added }).filter(
      ([key]) => !remove.includes(key),
    );
    if (entries.length > MAX_LABELS) {
      throw new RetrolunError("LIMIT_EXCEEDED", `a LUN has at most ${MAX_LABELS} labels; remove some`);
    }
    const labels = Object.fromEntries(entries);
    await store.commit([
      entries.length > 0 ? tenants.labels.put(target, labels) : tenants.labels.remove(target),
    ]);
    return { name, labels };
  },

  "label.find"({ labels: wanted }, { tenants, namespace }) {
    const luns = tenants.labels
      .rows()
      .filter(({ value }) => Object.entries(wanted).every(([key, text]) => value[key] === text))
      .filter(({ subject }) => namespace.find(subject.name)?.id === subject.id)
      .map(({ subject, value }) => ({ name: subject.name, labels: value }));
    return { luns: luns.sort((one, other) => (one.name < other.name ? -1 : 1)) };
  },
};
