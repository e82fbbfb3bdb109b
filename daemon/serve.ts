import { setFlagsFromString } from "node:v8";
import { ignore } from "../protocol/tasks.js";
import { readSettings } from "./config.js";
import { Daemon } from "./daemon.js";
import { createLogger } from "./log.js";
import { serviceNotifier } from "./operations/readiness.js";
import { reloadCertificates } from "./operations/reload.js";
import type { DaemonSettings } from "./settings.js";
import { requireOwnStore } from "./store-owner.js";

/** A change of workload makes V8 discard optimized code, and by default it takes seconds to come back. */
function optimizeSooner(): void {
  // Later versions of V8 lack this flag.
  if (process.versions.v8.startsWith("11.3.")) setFlagsFromString("--interrupt-budget=20000");
}

/** Runs a daemon in this process until `stop` resolves to the name of a signal. */
export async function serve(
  flags: Partial<DaemonSettings>,
  configPath: string | undefined,
  stop: Promise<string>,
): Promise<void> {
  const settings = await readSettings(flags, configPath);
  await requireOwnStore(settings.data, flags.data !== undefined);
  const log = createLogger(settings.log ?? {}, process.stderr);
  const notify = serviceNotifier(log);
  const starting = Daemon.start(settings, log);
  let reloads: Promise<unknown> = starting.catch(ignore);
  process.on("SIGHUP", () => {
    reloads = reloads.then(() => starting).then(reloadCertificates, ignore);
  });
  const daemon = await starting;
  optimizeSooner();
  await notify("READY=1");
  log.info(`stopping on ${await stop}`);
  await daemon.close();
  log.info("stopped");
}
