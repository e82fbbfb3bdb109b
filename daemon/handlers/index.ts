import type { methods } from "../../protocol/control/methods/index.js";
import type { Handlers } from "../control/context.js";
import { accessHandlers } from "./access.js";
import { attachedHandlers } from "./attached.js";
import { bookmarkHandlers } from "./bookmark.js";
import { dependencyHandlers } from "./dependency.js";
import { historyHandlers } from "./history.js";
import { lunHandlers } from "./lun.js";
import { operationHandlers } from "./operations.js";
import { scheduleHandlers } from "./schedule.js";
import { setHandlers } from "./set.js";
import { snapshotHandlers } from "./snapshot.js";
import { statusHandlers } from "./status.js";
import { tenantHandlers } from "./tenant.js";
import { transferHandlers } from "./transfer.js";
import { transportHandlers } from "./transport.js";
import { virtualHandlers } from "./virtual.js";
import { volumeHandlers } from "./volume.js";
import { writerHandlers } from "./writer.js";

export const handlers: Handlers<typeof methods> = {
  ...statusHandlers,
  ...lunHandlers,
  ...attachedHandlers,
  ...volumeHandlers,
  ...accessHandlers,
  ...snapshotHandlers,
  ...setHandlers,
  ...writerHandlers,
  ...transportHandlers,
  ...historyHandlers,
  ...bookmarkHandlers,
  ...scheduleHandlers,
  ...virtualHandlers,
  ...dependencyHandlers,
  ...tenantHandlers,
  ...transferHandlers,
  ...operationHandlers,
};
