import { hostname } from "node:os";
import { socketPath } from "../../protocol/control/location.js";
import type { Result } from "../../protocol/control/methods/index.js";
import type { statusMethods } from "../../protocol/control/methods/status.js";
import { formatPoint, parsePoint } from "../../protocol/control/points.js";
import { isoTime } from "../../protocol/control/time.js";
import { formatNbdUri } from "../../protocol/nbd/index.js";
import type { SpaceReport } from "../../providers/journal/index.js";
import type { Handlers } from "../control/context.js";
import { withoutImagePrefix } from "../restore/virtual-lus.js";
import type { DaemonSettings } from "../settings.js";
import { VERSION } from "../version.js";

function tlsMode({ tls }: DaemonSettings): Result<"status">["tls"] {
  if (!tls?.cert) return "off";
  return tls.optional ? "optional" : "required";
}

function describeSpace({ snapshots: _, time, ...totals }: SpaceReport): Result<"status">["space"] {
  return { ...totals, time: isoTime(time) };
}

export const statusHandlers: Handlers<typeof statusMethods> = {
  status(_, { store, settings, startedTime, leases, listening }) {
    const { space, ...status } = store.status();
    return {
      version: VERSION,
      pid: process.pid,
      data: settings.data,
      storeId: store.id,
      startedTime: isoTime(startedTime),
      time: isoTime(store.now()),
      ...status,
      space: space && describeSpace(space),
      luns: store.luns().filter(({ name, deleted }) => !deleted && !name.startsWith(".")).length,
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

  async scrub(_, { store }) {
    const report = await store.scrub();
    const damage = report.damage.map((range) => ({
      ...range,
      lun: withoutImagePrefix(range.lun),
      point: withoutImagePrefix(range.point),
    }));
    return { ok: damage.length === 0 && report.problems.length === 0, ...report, damage };
  },

  async uri({ point }, { store, namespace, settings, listening }) {
    const parsed = parsePoint(point, store.now());
    (await namespace.get(parsed.name).open(parsed.selector)).close?.();
    // A relative time is fixed here, so that all connections to the URI get the same bytes.
    const exportName = formatPoint(parsed);
    const tls = tlsMode(settings) !== "off";
    return {
      uri: formatNbdUri({ path: socketPath(settings.data, "nbd"), exportName }),
      tcp: listening.map(({ host, port }) => {
        const isEverywhere = host === "0.0.0.0" || host === "::";
        return formatNbdUri({ host: isEverywhere ? hostname() : host, port, exportName, tls });
      }),
    };
  },
};
