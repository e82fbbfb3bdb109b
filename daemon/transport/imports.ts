import { errorMessage, RetrolunError } from "../../protocol/errors.js";
import { RemoteLun, type RemoteLunPlace } from "../../providers/remote/remote-lun.js";
import { Table } from "../../providers/table.js";
import type { ExportKind, Target } from "../exports/namespace.js";
import { withoutPast } from "../exports/namespace.js";
import type { Services } from "../services.js";
import { type Layout, lunsOf } from "../volumes/layout.js";
import { assemble } from "../volumes/volume-device.js";
import { callOrigin, clientCredentials } from "./origin-client.js";

/** Its extents name their LUNs by identifier. */
export interface ImportedVolume extends Layout {
  readonly id: string;
  readonly createdTime: number;
  readonly places: readonly RemoteLunPlace[];
  readonly origin: {
    readonly setId: string;
    readonly host: string;
    /** Like `data@nightly`. */
    readonly snapshot: string;
    readonly controlAddress: string;
  };
}

/** Volumes whose LUNs are another daemon's copies. Only their description is stored here. */
export class Imports implements ExportKind {
  /** The sets that are being imported or released now. */
  private readonly busy = new Set<string>();
  private readonly table: Table<ImportedVolume>;
  private readonly connected = new Set<RemoteLun>();

  constructor(private readonly services: Services) {
    this.table = new Table(services.store, "imported-volumes");
    // A read that waits for the other daemon must not hold up this one's stop.
    services.stopping.signal.addEventListener("abort", () => this.disconnect([...this.connected]));
  }

  names(): string[] {
    return [...this.table.rows.keys()].sort();
  }

  volume(name: string): ImportedVolume | undefined {
    return this.table.rows.get(name);
  }

  namesIn(setId: string): string[] {
    return this.names().filter((name) => this.volume(name)!.origin.setId === setId);
  }

  find(name: string): Target | undefined {
    const volume = this.volume(name);
    if (!volume) return undefined;
    const opened: RemoteLun[] = [];
    const abandon = (): void => this.disconnect(opened);
    return withoutPast({ name, id: `imported/${volume.id}`, noun: "imported volume", abandon }, () => {
      const luns = lunsOf(volume);
      const remotes = luns.map((lun) =>
        this.remoteLun(volume.places.find(({ identifier }) => identifier === lun)!),
      );
      opened.push(...remotes);
      return {
        device: assemble(volume, (lun) => remotes[luns.indexOf(lun)]!),
        writable: false,
        description: `${volume.origin.snapshot} of ${volume.origin.host}`,
        close: () => this.disconnect(remotes),
      };
    });
  }

  async add(volumes: ReadonlyMap<string, ImportedVolume>): Promise<void> {
    await this.services.store.commit([...volumes].map(([name, volume]) => this.table.put(name, volume)));
  }

  async exclusively<T>(setId: string, task: () => Promise<T>): Promise<T> {
    if (this.busy.has(setId))
      throw new RetrolunError("SET_UNDER_WAY", `set ${setId} is being imported or released; wait for that`);
    this.busy.add(setId);
    return task().finally(() => this.busy.delete(setId));
  }

  /** Removes a set's volumes. Resolves to why the origin could not be told, if it could not. */
  release(setId: string, force: boolean): Promise<string | undefined> {
    const { turns, leases, store, annotations } = this.services;
    return this.exclusively(setId, async () => {
      const names = this.namesIn(setId);
      const { controlAddress } = this.volume(names[0]!)!.origin;
      await turns.run(async () => {
        const targets = names.flatMap((name) => this.find(name) ?? []);
        await leases.withoutClients(names, force, () =>
          store.commit(names.map((name) => this.table.remove(name))),
        );
        await annotations.tidy(targets);
      });
      return this.tellReleased(controlAddress, setId);
    });
  }

  tellReleased(controlAddress: string, setId: string): Promise<string | undefined> {
    const params = { setId, importer: this.services.store.id };
    return callOrigin(this.services, controlAddress, (client) =>
      client.call("transport.release", params),
    ).then(
      () => undefined,
      (error) => (error.reason === "SET_NOT_FOUND" ? undefined : errorMessage(error)),
    );
  }

  /** Pass it to `disconnect` afterwards. */
  remoteLun(place: RemoteLunPlace): RemoteLun {
    this.services.stopping.signal.throwIfAborted();
    const lun = new RemoteLun(place, () => clientCredentials(this.services));
    this.connected.add(lun);
    return lun;
  }

  disconnect(luns: readonly RemoteLun[]): void {
    for (const lun of luns) {
      lun.close();
      this.connected.delete(lun);
    }
  }
}
