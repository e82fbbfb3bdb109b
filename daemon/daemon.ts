import { X509Certificate } from "node:crypto";
import { socketPath } from "../protocol/control/location.js";
import { formatSize } from "../protocol/control/values.js";
import { errorMessage, RetrolunError } from "../protocol/errors.js";
import { formatNbdUri, NbdServer, type NbdServerTls } from "../protocol/nbd/index.js";
import type { Clock } from "../providers/clock.js";
import { Store } from "../providers/journal/index.js";
import { describePeer } from "./access/hosts.js";
import { ControlServer } from "./control/server.js";
import { Session } from "./control/session.js";
import { listenPrivately, prepareDirectory } from "./data-directory.js";
import { checkDocumentFormat } from "./document-format.js";
import { Gate } from "./exports/gate.js";
import { type Logger, limitedWarnings } from "./log.js";
import { Services } from "./services.js";
import { type DaemonSettings, loadTls } from "./settings.js";
import { storeOptions } from "./store-options.js";
import { listenFailed } from "./tcp.js";
import { VERSION } from "./version.js";

/** Starts the parts in order, and stops them in order. */
export class Daemon {
  readonly nbd: NbdServer;
  readonly control: ControlServer;
  private readonly gate: Gate;
  private closed: Promise<void> | undefined;

  private constructor(readonly services: Services) {
    const warn = limitedWarnings(services.log);

    this.gate = new Gate(services, warn);
    this.nbd = new NbdServer({
      exports: this.gate,
      onProblem: (peer, message) => warn(`client ${describePeer(peer)}: ${message}`),
    });
    this.control = new ControlServer(services);
  }

  /** Resolves once the control socket accepts. */
  static async start(settings: DaemonSettings, log: Logger, clock?: Clock): Promise<Daemon> {
    const sockets = { nbd: socketPath(settings.data, "nbd"), control: socketPath(settings.data, "control") };
    const tls = await loadTls(settings.tls);
    const options = await storeOptions(settings);
    await prepareDirectory(settings.data);
    await prepareDirectory(options.directory);
    const store = await Store.open({
      ...options,
      onEvent: ({ level, message }) => log[level](message),
      clock,
    });
    const daemon = new Daemon(new Services(settings, store, log));
    try {
      await daemon.load();
      await daemon.listen(sockets, tls);
      if (!store.readOnly) daemon.services.scheduler.start(daemon.services.stopping.signal);
      for (const part of daemon.services.parts) part.ready?.();
    } catch (error) {
      await daemon.close();
      throw error;
    }
    return daemon;
  }

  /** For the NBD clients and the importing daemons that connect from now on. */
  setTls(tls: NbdServerTls): void {
    this.nbd.setTls(tls);
    this.services.transportListener.setTls(tls);
    this.services.certificate = new X509Certificate(tls.cert);
  }

  /** Answers what is under way, and flushes. */
  close(): Promise<void> {
    this.closed ??= this.stop();
    return this.closed;
  }

  private async load(): Promise<void> {
    const { store, annotations, leases } = this.services;
    await checkDocumentFormat(store);
    for (const part of this.services.parts) await part.load?.();
    await annotations.sweep();
    // On a reader, marks and masks change with each checkpoint that it follows.
    if (store.readOnly) store.onCommit(async () => void (await leases.enforce()));
    await this.createConfiguredLuns();
  }

  private async createConfiguredLuns(): Promise<void> {
    const { store, namespace, settings, log } = this.services;
    const session = new Session(this.services, { name: "serve" });
    for (const { name, size } of settings.luns ?? []) {
      const lun = store.lun(name);
      const other = lun ? undefined : namespace.find(name);
      if (other) log.warn(`--lun ${name} is ignored, because ${other.noun} "${name}" exists`);
      else if (!lun && store.readOnly) log.warn(`--lun ${name} is ignored, because this daemon only reads`);
      else if (!lun) await session.call("lun.create", { name, size });
      else if (lun.deleted)
        log.warn(`LUN "${name}" is deleted; revert to one of its snapshots to bring it back`);
      else if (lun.sizeBytes !== size) {
        log.warn(
          `LUN "${name}" stays at ${formatSize(lun.sizeBytes)}; "retrolun lun resize" changes its size`,
        );
      }
    }
  }

  private async listen(sockets: { nbd: string; control: string }, tls?: NbdServerTls): Promise<void> {
    const { settings, listening, log } = this.services;
    if (tls) this.setTls(tls);
    for (const address of settings.listen ?? []) {
      const bound = await this.nbd.listen(address).catch((cause) => {
        throw listenFailed(address, "--listen", cause);
      });
      if ("port" in bound) listening.push(bound);
    }
    await listenPrivately(sockets.nbd, () => this.nbd.listen({ path: sockets.nbd }));
    for (const part of this.services.parts) await part.listen?.(this.nbd);
    await this.services.transportListener.listen(this.control, tls);
    await listenPrivately(sockets.control, () => this.control.listen(sockets.control));
    const uris = [{ path: sockets.nbd }, ...listening.map((where) => ({ ...where, tls: tls !== undefined }))];
    const served = uris.map((where) => formatNbdUri({ ...where, exportName: "" })).join(" and ");
    log.info({ data: settings.data }, `retrolun ${VERSION} is ready on ${served}`);
  }

  private async stop(): Promise<void> {
    const { store, turns, stopping } = this.services;
    stopping.abort(new RetrolunError("DAEMON_STOPPING", "the daemon is stopping; try again once it is back"));
    this.control.stopListening();
    this.services.transportListener.close();
    const answered = this.control.close();
    // Before NBD goes, since a thaw may have to write.
    await this.services.coordinator.abortAll(stopping.signal.reason);
    this.gate.abandonThrottled();
    await this.nbd.close();
    while (turns.count > 0) await turns.settled();
    for (const part of this.services.parts.toReversed()) {
      await part.close?.().catch((error) => this.services.log.error(errorMessage(error)));
    }
    // Closing the store is what ends a long collection or scrub, so those calls are waited for after it.
    await store.close().finally(() => answered);
  }
}
