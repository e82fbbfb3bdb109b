import { randomBytes, randomUUID } from "node:crypto";
import type { BlockDevice } from "../../protocol/block-device.js";
import type { Result } from "../../protocol/control/methods/index.js";
import { errorMessage } from "../../protocol/errors.js";
import type { Change, LunSettings } from "../../providers/journal/index.js";
import { commitInParts } from "../../providers/table.js";
import type { Context } from "../control/context.js";
import type { Services } from "../services.js";
import { HeldExports } from "./held-exports.js";

/** No user can spell it, so a half-filled LUN is never listed or served. */
const PREFIX = ".import.";

interface Staged {
  readonly device: BlockDevice;
  readonly writable: true;
  readonly lun: string;
  readonly name: string;
  readonly settings: LunSettings;
}

/** LUNs that are being filled by an import or a restore. Call the methods within a turn. */
export class Staging {
  private readonly held: HeldExports<Staged>;

  constructor(private readonly services: Services) {
    this.held = new HeldExports(services, ({ lun }) => this.discard(lun));
  }

  /** Removes what a crash left. */
  async sweep(): Promise<void> {
    for (const { name } of this.services.store.luns()) if (name.startsWith(PREFIX)) await this.discard(name);
  }

  async create(name: string, sizeBytes: number, settings: LunSettings, owner: Context): Promise<string> {
    const { store, namespace } = this.services;
    namespace.requireFree(name);
    this.held.requireRoom(1);
    const lun = PREFIX + randomBytes(8).toString("hex");
    await store.commit([{ kind: "createLun", name: lun, sizeBytes, ...settings, keepMs: 0 }]);
    return this.held.add({ device: store.device(lun), writable: true, lun, name, settings }, owner);
  }

  async snapshot(exportName: string, name: string, nextSizeBytes: number, owner: Context): Promise<void> {
    const { store, leases } = this.services;
    const { lun, device } = this.held.get(exportName, owner);
    await store.commit([{ kind: "snapshot", lun, name, setId: randomUUID() }]);
    if (nextSizeBytes === device.sizeBytes) return;
    await leases.withoutClients([exportName], true, () => store.resize(lun, nextSizeBytes));
  }

  async finish(exportName: string, owner: Context): Promise<Result<"staging.finish">> {
    const { store, leases, namespace } = this.services;
    const { lun, name, settings, device } = this.held.get(exportName, owner);
    namespace.requireFree(name);
    const size = device.sizeBytes;
    await leases.withoutClients([exportName], true, async () => {
      const source = store.pin([lun])[0]!;
      await store
        .commit([{ kind: "clone", name, source, withSnapshots: true, ...settings }])
        .finally(() => source.close());
      this.held.forget(exportName);
    });
    await this.discard(lun);
    return { name, size, snapshots: store.snapshots(name).map((snapshot) => snapshot.name) };
  }

  /** What a failure leaves is out of sight, and goes at the next start. */
  private async discard(lun: string): Promise<void> {
    const { store, log } = this.services;
    const changes = store.snapshots(lun).map(({ name }): Change => ({ kind: "deleteSnapshot", lun, name }));
    await commitInParts(store, [...changes, { kind: "deleteLun", name: lun }]).catch((error) =>
      log.warn(`the rest of an import stays until the next start: ${errorMessage(error)}`),
    );
  }
}
