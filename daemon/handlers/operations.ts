import type { operationMethods } from "../../protocol/control/methods/operations.js";
import type { Handlers } from "../control/context.js";

export const operationHandlers: Handlers<typeof operationMethods> = {};
