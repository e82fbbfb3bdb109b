import type { methods } from "../../protocol/control/methods/index.js";
import type { Handlers } from "../control/context.js";
import { accessHandlers } from "./access.js";
import { lunHandlers } from "./lun.js";
import { snapshotHandlers } from "./snapshot.js";
import { statusHandlers } from "./status.js";

export const handlers: Handlers<typeof methods> = {
  ...statusHandlers,
  ...lunHandlers,
  ...accessHandlers,
  ...snapshotHandlers,
};
