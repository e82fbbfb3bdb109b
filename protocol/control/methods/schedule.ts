import { z } from "zod";
import { count, distinct, method, name } from "./schema.js";

const kept = count.max(1000).describe("How many to keep; 0 takes none, and leaves those already taken");
const schedule = z.object({ name, hourly: kept, daily: kept, weekly: kept });

export const scheduleMethods = {
  "schedule.set": method(
    "change",
    "Has snapshots taken each hour, day or week. Counts that are not given stay.",
    {
      names: distinct(name).min(1),
      hourly: kept.optional(),
      daily: kept.optional(),
      weekly: kept.optional(),
    },
    { schedules: z.array(schedule) },
  ),
  "schedule.list": method("read", "Every schedule.", {}, { schedules: z.array(schedule) }),
  "schedule.delete": method("change", "Ends a LUN's schedule. Its snapshots stay.", { name }, { name }),
};
