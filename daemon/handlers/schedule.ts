import type { scheduleMethods } from "../../protocol/control/methods/schedule.js";
import { invalid } from "../../protocol/control/text.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { Handlers } from "../control/context.js";
import { journalLun } from "../history/points.js";

export const scheduleHandlers: Handlers<typeof scheduleMethods> = {
  async "schedule.set"({ names, ...given }, services) {
    const { store, namespace, scheduler } = services;
    if (Object.keys(given).length === 0) throw invalid("nothing to set; give --hourly, --daily or --weekly");
    for (const name of names) journalLun(services, name);
    const luns = names.map((name) => namespace.get(name));
    const counts = luns.map((lun) => ({
      hourly: 0,
      daily: 0,
      weekly: 0,
      ...scheduler.counts.get(lun),
      ...given,
    }));
    await store.commit(luns.map((lun, index) => scheduler.counts.put(lun, counts[index]!)));
    await scheduler.run();
    return { schedules: names.map((name, index) => ({ name, ...counts[index]! })) };
  },

  "schedule.list": (_, { scheduler }) => ({
    schedules: scheduler.scheduled().map((lun) => ({ name: lun.name, ...scheduler.counts.get(lun)! })),
  }),

  async "schedule.delete"({ name }, { store, namespace, scheduler }) {
    const lun = namespace.get(name);
    if (!scheduler.counts.get(lun)) {
      throw new RetrolunError(
        "SCHEDULE_NOT_FOUND",
        `"${name}" has no schedule; see "retrolun schedule list"`,
      );
    }
    await store.commit([scheduler.counts.remove(lun)]);
    return { name };
  },
};
