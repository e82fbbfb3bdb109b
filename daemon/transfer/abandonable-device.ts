import type { BlockDevice, Extent } from "../../protocol/block-device.js";
import { ReadOnlyDevice } from "../../protocol/read-only-device.js";
import { unlessAborted } from "../../protocol/tasks.js";

/** A view of a slow device whose requests fail as soon as the signal is aborted, while the device's own go on. */
export class AbandonableDevice extends ReadOnlyDevice {
  readonly sizeBytes: number;

  constructor(
    private readonly device: BlockDevice,
    private readonly signal: AbortSignal,
  ) {
    super();
    this.sizeBytes = device.sizeBytes;
  }

  async read(offsetBytes: number, target: Buffer): Promise<void> {
    // By the time an abandoned read ends, `target` may hold another client's data.
    const own = Buffer.allocUnsafe(target.length);
    await unlessAborted(Promise.resolve(this.device.read(offsetBytes, own)), this.signal);
    own.copy(target);
  }

  override extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    return unlessAborted(this.device.extents(offsetBytes, lengthBytes), this.signal);
  }
}
