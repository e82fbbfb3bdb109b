import type { Completion } from "../../protocol/block-device.js";
import { ReadOnlyDevice } from "../../protocol/read-only-device.js";
import type { TargetDevice } from "../provider.js";

/** A copy that holds nothing open of its own. */
export class CopyDevice extends ReadOnlyDevice implements TargetDevice {
  constructor(
    readonly sizeBytes: number,
    private readonly reader: (offsetBytes: number, target: Buffer) => Promise<void>,
  ) {
    super();
  }

  read(offsetBytes: number, target: Buffer): Completion {
    return this.reader(offsetBytes, target);
  }

  close(): void {}
}
