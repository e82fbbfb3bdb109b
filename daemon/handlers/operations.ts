import { MAX_LISTED_NAMES, type operationMethods } from "../../protocol/control/methods/operations.js";
import type { Latency } from "../../protocol/nbd/index.js";
import type { Handlers } from "../control/context.js";

function timing({ count, totalMs }: Latency): { samples: number; totalMs: number } {
  return { samples: count, totalMs };
}

export const operationHandlers: Handlers<typeof operationMethods> = {
  "events.subscribe"({ types }, { operations }, context) {
    operations.events.subscribe(context, types);
    return {};
  },

  "traffic.list": (_, { operations }) => ({
    uptimeMs: performance.now(),
    exports: operations.traffic.byExport().map(({ latency: { read, write, flush }, ...totals }) => ({
      ...totals,
      latency: { read: timing(read), write: timing(write), flush: timing(flush) },
    })),
  }),

  "name.list"({ prefix }, { namespace, hosts }) {
    const matching = (names: string[]): string[] =>
      names.filter((name) => name.startsWith(prefix)).slice(0, MAX_LISTED_NAMES);
    const targets = namespace.targets();
    return {
      exports: matching(targets.map(({ name }) => name)),
      snapshots: matching(
        targets.flatMap((each) => each.snapshotNames().map((name) => `${each.name}@${name}`)),
      ),
      hosts: matching([...hosts.all().keys()]),
    };
  },
};
