import { readSettings } from "./config.js";
import { Daemon } from "./daemon.js";
import { createLogger } from "./log.js";
import type { DaemonSettings } from "./settings.js";

/** Runs a daemon in this process until `stop` resolves to the name of a signal. */
export async function serve(
  flags: Partial<DaemonSettings>,
  configPath: string | undefined,
  stop: Promise<string>,
): Promise<void> {
  const settings = await readSettings(flags, configPath);
  const log = createLogger(settings.log ?? {}, process.stderr);
  const daemon = await Daemon.start(settings, log);
  log.info(`stopping on ${await stop}`);
  await daemon.close();
  log.info("stopped");
}
