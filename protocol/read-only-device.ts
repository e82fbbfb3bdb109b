import type { BlockDevice, Completion, Extent, ZeroOptions } from "./block-device.js";
import { DeviceError } from "./errors.js";

/** A device that refuses changes. Unless `extents` is overridden, all of it counts as data. */
export abstract class ReadOnlyDevice implements BlockDevice {
  abstract readonly sizeBytes: number;

  abstract read(offsetBytes: number, target: Buffer): Completion;

  async extents(_offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    return [{ lengthBytes, hole: false, zero: false }];
  }

  write(_offsetBytes: number, _data: Buffer): Completion {
    return refuseChange();
  }

  zero(_offsetBytes: number, _lengthBytes: number, _options?: ZeroOptions): Completion {
    return refuseChange();
  }

  trim(_offsetBytes: number, _lengthBytes: number): Completion {
    return refuseChange();
  }

  flush(): Completion {
    return undefined;
  }
}

export function refuseChange(): never {
  throw new DeviceError("EPERM", "the device is read-only");
}
