import type { transferMethods } from "../../protocol/control/methods/transfer.js";
import type { Handlers } from "../control/context.js";

export const transferHandlers: Handlers<typeof transferMethods> = {};
