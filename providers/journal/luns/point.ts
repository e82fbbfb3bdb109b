import type { Completion, Extent } from "../../../protocol/block-device.js";
import { DeviceError } from "../../../protocol/errors.js";
import { Pacer } from "../../disk/pacer.js";
import { checkRange, type MapReader } from "../map/map-reader.js";
import type { Point } from "../types.js";
import type { Image } from "./lun.js";
import type { State } from "./state.js";

/** An image that the collector must leave alone until it is closed. */
export class OpenPoint implements Point {
  readonly sizeBytes: number;
  readonly seq: number;
  readonly time: number;
  private readonly pin: Image;
  private readonly pacer = new Pacer();

  constructor(
    private readonly state: State,
    private readonly reader: MapReader,
    readonly lun: string,
    { lunId, root, sizeBytes, seq, time }: Image,
    /** The snapshot that it was opened by, if any. */
    readonly snapshotName?: string,
  ) {
    this.sizeBytes = sizeBytes;
    this.seq = seq;
    this.time = time;
    this.pin = { lunId, root, sizeBytes, seq, time };
    state.openImages.add(this.pin);
  }

  get image(): Image {
    if (!this.state.openImages.has(this.pin))
      throw new DeviceError("ESHUTDOWN", `this point of "${this.lun}" is closed`);
    return this.pin;
  }

  read(offsetBytes: number, target: Buffer): Completion {
    checkRange(offsetBytes, target.length, this.sizeBytes);
    return this.reader.read(this.image.root, offsetBytes, target, this.pacer);
  }

  async extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    checkRange(offsetBytes, lengthBytes, this.sizeBytes);
    return this.reader.extents(this.image.root, offsetBytes, lengthBytes);
  }

  write(): never {
    throw new DeviceError("EPERM", `a past point of "${this.lun}" is read-only; clone it to write`);
  }

  zero(): never {
    this.write();
  }

  trim(): never {
    this.write();
  }

  flush(): undefined {}

  close(): void {
    const { state, pin } = this;
    if (state.openImages.delete(pin) && state.surveyedImages.has(pin)) state.releasedMore = true;
  }
}
