import type { BlockDevice, Completion, Extent, ZeroOptions } from "../../protocol/block-device.js";
import { DeviceError } from "../../protocol/errors.js";

/** The bytes of a LUN that belong to a read-only volume. */
export interface Guard {
  readonly volume: string;
  readonly offsetBytes: number;
  readonly lengthBytes: number;
}

/**
 * What every change to a LUN passes, whichever export it came by. It can hold changes back, and refuses
 * those to guarded ranges. Flushes pass a hold, since they cover only the changes that were answered.
 */
export class Valve implements BlockDevice {
  /** Neither held nor guarded: all that a change normally looks at. */
  private isOpen = true;
  private guards: readonly Guard[] = [];
  private held: (() => void)[] | undefined;

  /** `drained` waits for the changes that the device has been given. */
  constructor(
    private readonly device: BlockDevice,
    private readonly drained: () => Completion,
  ) {}

  get sizeBytes(): number {
    return this.device.sizeBytes;
  }

  read(offsetBytes: number, target: Buffer): Completion {
    return this.device.read(offsetBytes, target);
  }

  write(offsetBytes: number, data: Buffer): Completion {
    return this.isOpen ? this.device.write(offsetBytes, data) : this.writeSlowly(offsetBytes, data);
  }

  zero(offsetBytes: number, lengthBytes: number, options?: ZeroOptions): Completion {
    if (this.isOpen) return this.device.zero(offsetBytes, lengthBytes, options);
    return this.pass(
      offsetBytes,
      lengthBytes,
      this.device.zero.bind(this.device, offsetBytes, lengthBytes, options),
    );
  }

  trim(offsetBytes: number, lengthBytes: number): Completion {
    if (this.isOpen) return this.device.trim(offsetBytes, lengthBytes);
    return this.pass(offsetBytes, lengthBytes, this.device.trim.bind(this.device, offsetBytes, lengthBytes));
  }

  flush(): Completion {
    return this.device.flush();
  }

  extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    return this.device.extents(offsetBytes, lengthBytes);
  }

  guard(guards: readonly Guard[]): void {
    this.guards = guards;
    this.isOpen = !this.held && guards.length === 0;
  }

  /** Holds new changes from now on. Completes when those under way have taken effect. */
  hold(): Completion {
    this.held ??= [];
    this.isOpen = false;
    return this.drained();
  }

  /** Passes the held changes on within the call, so that no later one overtakes them. */
  release(): void {
    const held = this.held ?? [];
    this.held = undefined;
    this.isOpen = this.guards.length === 0;
    for (const resume of held) resume();
  }

  /** A closure in `write` itself would cost an allocation on every call. */
  private writeSlowly(offsetBytes: number, data: Buffer): Completion {
    return this.pass(offsetBytes, data.length, () => this.device.write(offsetBytes, data));
  }

  private pass(offsetBytes: number, lengthBytes: number, change: () => Completion): Completion {
    const { held } = this;
    if (held) {
      const resumed = async (): Promise<void> => this.pass(offsetBytes, lengthBytes, change);
      return new Promise((resolve) => held.push(() => resolve(resumed())));
    }
    for (const guard of this.guards) {
      if (
        offsetBytes < guard.offsetBytes + guard.lengthBytes &&
        guard.offsetBytes < offsetBytes + lengthBytes
      )
        throw new DeviceError("EPERM", `these bytes belong to the read-only volume "${guard.volume}"`);
    }
    return change();
  }
}
