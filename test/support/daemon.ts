import { join } from "node:path";
import { onTestFailed, onTestFinished } from "vitest";
import { Daemon, type DaemonOptions } from "../../scripts/rigs/daemon.js";
import { scratchDirectory } from "./scratch.js";

export { freePort } from "../../scripts/rigs/sockets.js";
export type { Daemon };

/**
 * Starts `retrolun serve ARGS` on a scratch directory, and kills it when the running test ends.
 * A failed test prints the daemon's log.
 */
export async function startDaemon(
  args: string[] = [],
  options: Partial<DaemonOptions> = {},
): Promise<Daemon> {
  const directory = options.directory ?? join(scratchDirectory(), "data");
  const daemon = new Daemon({ ...options, directory, args });
  onTestFailed(() => console.error(`the daemon's log:\n${daemon.service.output.slice(-8192)}`));
  onTestFinished(async () => {
    await daemon.kill();
  });
  await daemon.start();
  return daemon;
}
