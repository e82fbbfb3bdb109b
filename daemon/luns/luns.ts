import { join } from "node:path";
import type { BlockDevice, Completion } from "../../protocol/block-device.js";
import { RetrolunError } from "../../protocol/errors.js";
import { loadBuiltInProviders } from "../../providers/built-in.js";
import { Attachments } from "../../providers/raw/index.js";
import { importProvider, type ProviderRegistry } from "../../providers/registry.js";
import type { Target } from "../exports/namespace.js";
import type { Part } from "../part.js";
import type { Services } from "../services.js";
import { Valve } from "./valve.js";

/** LUNs of both kinds, journal and attached, and the providers that copy them. */
export class Luns implements Part {
  /** Both are there once `load` has resolved. */
  attachments!: Attachments;
  providers!: ProviderRegistry;
  private readonly valves = new WeakMap<BlockDevice, Valve>();

  constructor(private readonly services: Services) {}

  async load(): Promise<void> {
    const { settings, store, log } = this.services;
    this.attachments = await Attachments.open({
      directory: join(settings.data, "attached"),
      reservedDirectories: [join(settings.data, "store"), join(settings.data, "providers")],
      onWarning: (message) => log.warn(message),
      clock: store,
    });
    this.providers = await loadBuiltInProviders(store, this.attachments, join(settings.data, "providers"));
    for (const { module, options } of settings.providers ?? []) {
      await this.providers.load(await importProvider(module, options));
    }
  }

  async close(): Promise<void> {
    try {
      await this.providers?.unloadAll();
    } finally {
      await this.attachments?.close();
    }
  }

  /** A LUN that has a present, of either kind. */
  get(name: string): Target {
    const target = this.services.namespace.get(name);
    if (this.isLive(name)) return target;
    const what = target.deleted ? "is deleted" : "is no LUN";
    throw new RetrolunError(
      "WRONG_KIND",
      `${target.noun} "${name}" ${what}; name one from "retrolun lun list"`,
    );
  }

  isLive(name: string): boolean {
    return this.services.store.lun(name)?.deleted === false || this.attachments.find(name) !== undefined;
  }

  /** The LUN's present content. Holds and read-only volumes work only on changes that come this way. */
  valve(name: string): Valve {
    const { store } = this.services;
    const device = store.lun(name) ? store.device(name) : this.attachments.device(name);
    const valve = this.valves.get(device) ?? new Valve(device, () => this.drained(name));
    this.valves.set(device, valve);
    return valve;
  }

  private drained(name: string): Completion {
    const { store } = this.services;
    return store.lun(name) ? store.drained(name) : this.attachments.get(name).device.drained();
  }
}
