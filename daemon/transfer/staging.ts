import { randomBytes, randomUUID } from "node:crypto";
import type { BlockDevice } from "../../protocol/block-device.js";
import type { Result } from "../../protocol/control/methods/index.js";
import { invalid } from "../../protocol/control/text.js";
import { errorMessage, RetrolunError } from "../../protocol/errors.js";
import { unlessAborted } from "../../protocol/tasks.js";
import type { Change, LunSettings } from "../../providers/journal/index.js";
import { commitInParts } from "../../providers/table.js";
import type { Context } from "../control/context.js";
import type { Services } from "../services.js";
import { type FileStretch, fillFromFile } from "./fill-from-file.js";
import { HeldExports } from "./held-exports.js";

/** No user can spell it, so a half-filled LUN is never listed or served. */
const PREFIX = ".import.";
/** Each takes 16 MiB of buffers. */
const MAX_FILLS = 4;

interface Staged {
  readonly device: BlockDevice;
  readonly writable: true;
  readonly lun: string;
  readonly name: string;
  readonly settings: LunSettings;
}

/** LUNs that are being filled by an import or a restore. Call all methods but `fill` within a turn. */
export class Staging {
  private readonly held: HeldExports<Staged>;
  private readonly fills = new Set<{ exportName: string }>();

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

  async fill(exportName: string, stretch: FileStretch, owner: Context): Promise<boolean> {
    const { device } = this.held.get(exportName, owner);
    if (stretch.offset + stretch.length > device.sizeBytes)
      throw invalid(`the range ends past the LUN's ${device.sizeBytes} bytes`);
    if (this.fills.size >= MAX_FILLS) return false;
    const { gone } = owner.caller;
    const fill = { exportName };
    this.fills.add(fill);
    const filling = fillFromFile(device, stretch, gone).finally(() => this.fills.delete(fill));
    // A file on a dead mount must not hold up the end of the connection, or of the daemon.
    return gone
      ? unlessAborted(filling, gone, new RetrolunError("CANCELLED", "the caller has gone"))
      : filling;
  }

  async snapshot(exportName: string, name: string, nextSizeBytes: number, owner: Context): Promise<void> {
    const { store, leases } = this.services;
    const { lun, device } = this.atRest(exportName, owner);
    await store.commit([{ kind: "snapshot", lun, name, setId: randomUUID() }]);
    if (nextSizeBytes === device.sizeBytes) return;
    await leases.withoutClients([exportName], true, () => store.resize(lun, nextSizeBytes));
  }

  async finish(exportName: string, owner: Context): Promise<Result<"staging.finish">> {
    const { store, leases, namespace } = this.services;
    const { lun, name, settings, device } = this.atRest(exportName, owner);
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

  private atRest(exportName: string, owner: Context): Staged {
    const staged = this.held.get(exportName, owner);
    if ([...this.fills].some((fill) => fill.exportName === exportName))
      throw invalid("the LUN is still being filled; wait for the answer to staging.fill");
    return staged;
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
