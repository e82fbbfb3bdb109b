import { onTestFinished } from "vitest";
import type { BlockDevice } from "../../../protocol/block-device.js";
import { type PointSelector, Store, type StoreOptions } from "../../../providers/journal/index.js";
import { Random } from "../../support/random.js";
import { scratchDirectory } from "../../support/scratch.js";
import { SimulatedDisk } from "../../support/simulated-disk.js";
import { MemoryDatabases } from "./memory-databases.js";

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const BLOCK = 4 * KiB;
export const HOUR = 3_600_000;

export async function read(device: BlockDevice, offset: number, length: number): Promise<Buffer> {
  const bytes = Buffer.alloc(length, 0xaa);
  await device.read(offset, bytes);
  return bytes;
}

export function filled(value: number, length = BLOCK): Buffer {
  return Buffer.alloc(length, value);
}

/** A store with a clock that the test moves, which can be reopened, and is closed when the test ends. */
export class Rig {
  store!: Store;
  time = Date.UTC(2030, 0, 1);
  readonly events: string[] = [];

  private constructor(public options: StoreOptions) {
    onTestFinished(() => this.store?.close().catch(() => {}));
  }

  /** On real files, with real Level. */
  static real(options: Partial<StoreOptions> = {}): Promise<Rig> {
    return new Rig({ directory: scratchDirectory(), ...options }).open();
  }

  static simulated(options: Partial<StoreOptions> = {}, seed = 1): Promise<Rig> {
    const disk = new SimulatedDisk(new Random(seed));
    return new Rig({ directory: "/store", disk, databases: new MemoryDatabases(), ...options }).open();
  }

  get disk(): SimulatedDisk {
    return this.options.disk as SimulatedDisk;
  }

  async open(changes: Partial<StoreOptions> = {}): Promise<this> {
    this.options = { ...this.options, ...changes };
    this.store = await Store.open({
      clock: { now: () => this.time },
      onEvent: ({ message }) => this.events.push(message),
      ...this.options,
      tuning: { tickMs: 0, segmentBlocks: this.options.maxBytes ? undefined : 256, ...this.options.tuning },
    });
    return this;
  }

  async reopen(changes: Partial<StoreOptions> = {}): Promise<this> {
    await this.store.close();
    return this.open(changes);
  }

  /** Leaves the store closed. */
  async cutPower(): Promise<void> {
    const disk = this.disk.reboot();
    await this.store.close().catch(() => {});
    this.options = { ...this.options, disk };
  }

  async lun(name: string, sizeBytes: number, keepMs = 24 * HOUR, whenFull = "shorten"): Promise<BlockDevice> {
    await this.store.commit([{ kind: "createLun", name, sizeBytes, keepMs, whenFull }]);
    return this.store.device(name);
  }

  snapshot(lun: string, name: string) {
    return this.store.commit([{ kind: "snapshot", lun, name, setId: name }]);
  }

  async readAt(lun: string, selector: PointSelector, offset = 0, length = BLOCK): Promise<Buffer> {
    const point = await this.store.openPoint(lun, selector);
    return read(point, offset, length).finally(() => point.close());
  }

  /** Where these bytes lie in the simulated journal. */
  find(bytes: Buffer): [path: string, position: number] {
    const path = this.disk
      .paths()
      .find((each) => each.includes("/log/") && this.disk.contents(each).includes(bytes))!;
    return [path, this.disk.contents(path).indexOf(bytes)];
  }
}
