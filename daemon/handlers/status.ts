import { hostname } from "node:os";
import { socketPath } from "../../protocol/control/location.js";
import type { Result } from "../../protocol/control/methods/index.js";
import type { statusMethods } from "../../protocol/control/methods/status.js";
import { formatPoint, parsePoint } from "../../protocol/control/points.js";
import { isoTime } from "../../protocol/control/time.js";
import { formatNbdUri } from "../../protocol/nbd/index.js";
import type { RemoteStatus, SpaceReport } from "../../providers/journal/index.js";
import { certifiedAddress } from "../certified-address.js";
import type { Handlers } from "../control/context.js";
import { withoutImagePrefix } from "../restore/virtual-lus.js";
import type { DaemonSettings } from "../settings.js";
import { VERSION } from "../version.js";

const LONGEST_TIMER_MS = 2 ** 31 - 1;

function tlsMode({ tls }: DaemonSettings): Result<"status">["tls"] {
  if (!tls?.cert) return "off";
  return tls.optional ? "optional" : "required";
}

function describeSpace({ snapshots: _, time, ...totals }: SpaceReport): Result<"status">["space"] {
  return { ...totals, time: isoTime(time) };
}

function describeRemote({ lagMs, ...remote }: RemoteStatus): Result<"status">["remote"] {
  return { ...remote, lagSeconds: lagMs / 1000 };
}

export const statusHandlers: Handlers<typeof statusMethods> = {
  status(_, { store, settings, startedTime, leases, listening, attachments }) {
    const { space, remote, ...status } = store.status();
    return {
      version: VERSION,
      pid: process.pid,
      data: settings.data,
      storeId: store.id,
      startedTime: isoTime(startedTime),
      time: isoTime(store.now()),
      ...status,
      space: space && describeSpace(space),
      remote: remote && describeRemote(remote),
      luns:
        store.luns().filter(({ name, deleted }) => !deleted && !name.startsWith(".")).length +
        attachments.all().length,
      connections: leases.connected().length,
      socket: socketPath(settings.data, "nbd"),
      listen: listening,
      tls: tlsMode(settings),
    };
  },

  "space.measure": ({ waitMs }, { store }) =>
    new Promise((resolve, reject) => {
      const timer = setTimeout(resolve, waitMs, { done: false });
      store
        .measure()
        .then(() => resolve({ done: true }), reject)
        .finally(() => clearTimeout(timer));
    }),

  gc: (_, { store }) => store.collect(),

  async sync({ timeout }, { store }) {
    await store.sync(
      timeout === undefined ? undefined : AbortSignal.timeout(Math.min(timeout, LONGEST_TIMER_MS)),
    );
    return { seq: store.status().remote!.publishedSeq };
  },

  async scrub(_, { store }) {
    const report = await store.scrub();
    const damage = report.damage.map((range) => ({
      ...range,
      lun: withoutImagePrefix(range.lun),
      point: withoutImagePrefix(range.point),
    }));
    return { ok: damage.length === 0 && report.problems.length === 0, ...report, damage };
  },

  async uri({ point }, { store, namespace, settings, listening, certificate }) {
    const parsed = parsePoint(point, store.now());
    (await namespace.get(parsed.name).open(parsed.selector)).close?.();
    // A relative time is fixed here, so that all connections to the URI get the same bytes.
    const exportName = formatPoint(parsed);
    const tls = tlsMode(settings) !== "off";
    return {
      uri: formatNbdUri({ path: socketPath(settings.data, "nbd"), exportName }),
      tcp: listening.map((address) =>
        formatNbdUri({ ...certifiedAddress(address, hostname(), certificate), exportName, tls }),
      ),
    };
  },
};
