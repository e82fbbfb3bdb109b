import { errorMessage } from "../../protocol/errors.js";
import type { Logger } from "../log.js";
import { runTool } from "./tools.js";

/**
 * Takes systemd's socket out of the environment, where users' scripts would inherit it, and returns what
 * reports a state there. Node has no Unix datagram sockets, so a child sends it: the unit needs NotifyAccess=all.
 */
export function serviceNotifier(log: Logger): (state: string) => Promise<void> {
  const { NOTIFY_SOCKET } = process.env;
  delete process.env.NOTIFY_SOCKET;
  return async (state) => {
    if (!NOTIFY_SOCKET) return;
    await runTool("systemd-notify", [state], { NOTIFY_SOCKET }).catch((error) =>
      log.warn(`cannot tell the service manager ${state}: ${errorMessage(error)}`),
    );
  };
}
