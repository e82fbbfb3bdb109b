import type { Result } from "../../protocol/control/methods/index.js";
import type { lunMethods } from "../../protocol/control/methods/lun.js";
import { invalid } from "../../protocol/control/text.js";
import { isoTime } from "../../protocol/control/time.js";
import { formatDuration, isName } from "../../protocol/control/values.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { Change, LunSettings } from "../../providers/journal/index.js";
import type { AttachedLunInfo } from "../../providers/raw/index.js";
import type { MarkSet } from "../access/marks.js";
import type { Handlers } from "../control/context.js";
import { lunSubject } from "../exports/journal-luns.js";
import { journalLun } from "../history/points.js";
import type { Services } from "../services.js";

const DEFAULT_KEEP_MS = 24 * 3_600_000;

type GivenSettings = { keep?: number } & Partial<Omit<LunSettings, "keepMs">>;
type NewLun = GivenSettings & { name: string; sizeBytes: number; container?: string };

export function newLunSettings(given: GivenSettings): LunSettings {
  return { keepMs: given.keep ?? DEFAULT_KEEP_MS, whenFull: given.whenFull ?? "shorten", flush: given.flush };
}

/** Makes a LUN with its container's defaults, if the quota has room. Call it within a turn. */
export async function createLun(
  services: Services,
  { name, sizeBytes, container, ...given }: NewLun,
  change: (settings: LunSettings & { expectedId: number }) => Change,
): Promise<Result<"lun.show">> {
  const { store, namespace, tenants } = services;
  namespace.requireFree(name);
  const { keep, whenFull } = container === undefined ? given : tenants.get(container);
  if (container !== undefined) tenants.requireRoom(new Map([[name, sizeBytes]]), container);
  const expectedId = store.nextLunId();
  // One commit, so that no crash leaves the LUN outside its container.
  await store.commit([
    change({ ...newLunSettings({ keep, whenFull, ...given }), expectedId }),
    ...(container === undefined ? [] : [tenants.memberships.put(lunSubject(name, expectedId), container)]),
  ]);
  return describeLun(services, name);
}

function describeAttached(
  lun: AttachedLunInfo,
): Omit<Result<"lun.show">, keyof MarkSet | "hosts" | "snapshots" | "connections"> {
  const { name, sizeBytes, createdTime, path, state, problem, oldBlockBytes, mirrors } = lun;
  return {
    name,
    size: sizeBytes,
    keep: "0",
    whenFull: "refuse",
    flush: "local",
    createdTime: isoTime(createdTime),
    deleted: false,
    shortened: false,
    attached: { path, state, problem, oldBlockBytes, mirrors: [...mirrors] },
  };
}

export async function describeLun(services: Services, name: string): Promise<Result<"lun.show">> {
  const { store, namespace, marks, masks, leases, attachments } = services;
  const target = namespace.get(name);
  const access = {
    ...marks.of(target),
    container: services.tenants.containerOf(name),
    hosts: [...masks.grants(target)],
    snapshots: target.snapshotNames().length,
    connections: leases.connected(name).length,
  };
  const file = attachments.lun(name);
  if (file) return { ...describeAttached(file), ...access };
  const {
    sizeBytes,
    keepMs,
    whenFull,
    flush = "local",
    createdTime,
    deleted,
    origin,
  } = journalLun(services, name);
  // Damaged history must not hide the LUN itself.
  const oldest = deleted ? undefined : await store.oldest(name).catch(() => undefined);
  return {
    name,
    size: sizeBytes,
    keep: formatDuration(keepMs),
    whenFull,
    flush,
    createdTime: isoTime(createdTime),
    deleted,
    origin: origin && isName(origin.lun) ? `${origin.lun}@seq:${origin.seq}` : undefined,
    ...access,
    oldest: oldest && { seq: oldest.seq, time: isoTime(oldest.time) },
    shortened: oldest !== undefined && oldest.time > Math.max(createdTime, store.now() - keepMs),
  };
}

export const lunHandlers: Handlers<typeof lunMethods> = {
  "lun.create": ({ name, size: sizeBytes, ...given }, services) =>
    createLun(services, { name, sizeBytes, ...given }, (settings) => ({
      kind: "createLun",
      name,
      sizeBytes,
      ...settings,
    })),

  async "lun.list"(_, services) {
    const { store, attachments } = services;
    const luns: Result<"lun.show">[] = [];
    for (const name of [...store.luns(), ...attachments.all()]
      .map((lun) => lun.name)
      .filter(isName)
      .sort()) {
      if (store.lun(name) ?? attachments.find(name)) luns.push(await describeLun(services, name));
    }
    return { luns };
  },

  "lun.show": ({ name }, services) => describeLun(services, name),

  async "lun.resize"({ name, size, force }, services) {
    services.coordinator.requireIdle(name);
    services.volumes.requireFit(name, size);
    services.tenants.requireRoom(new Map([[name, size]]));
    const resize = (): Promise<unknown> => services.store.resize(name, size);
    if (size >= journalLun(services, name).sizeBytes) await resize();
    else await services.leases.withoutClients([name], force, resize);
    return describeLun(services, name);
  },

  async "lun.set"({ name, keep, whenFull, flush }, services) {
    if (keep === undefined && whenFull === undefined && flush === undefined)
      throw invalid("nothing to set; give --keep, --when-full or --flush");
    journalLun(services, name);
    await services.store.commit([{ kind: "configure", name, keepMs: keep, whenFull, flush }]);
    return describeLun(services, name);
  },

  async "lun.delete"({ name, force }, services) {
    const { store, leases, annotations, attachments, coordinator, volumes, writers, namespace } = services;
    const isAttached = attachments.find(name) !== undefined;
    if (!isAttached) journalLun(services, name);
    coordinator.requireIdle(name);
    volumes.requireFit(name, 0);
    writers.requireNoneFor(name);
    const target = namespace.get(name);
    // The journal keeps its own snapshots past a delete. Other providers need the LUN.
    const snapshot = target.snapshotNames().find((each) => !store.snapshot(name, each));
    if (snapshot) {
      const message = `"${name}" has snapshots that need it, such as "${name}@${snapshot}"; delete them first`;
      throw new RetrolunError("LUN_HAS_SNAPSHOTS", message);
    }
    await leases.withoutClients<unknown>([name], force, () =>
      isAttached ? attachments.detach(name) : store.commit([{ kind: "deleteLun", name }]),
    );
    await annotations.tidy([target]);
    return { name, kept: store.lun(name) !== undefined };
  },
};
