import type { BlockDevice, Completion, Extent, ZeroOptions } from "../../protocol/block-device.js";
import { DeviceError } from "../../protocol/errors.js";
import { ReadOnlyDevice } from "../../protocol/read-only-device.js";
import { settle } from "../../protocol/tasks.js";
import { endOf, type Layout, type LunExtent } from "./layout.js";

const MAX_STATUS_RUNS = 256;

interface Span {
  readonly device: BlockDevice;
  readonly offsetBytes: number;
  readonly lengthBytes: number;
}

/** Ranges of other devices as one device, concatenated or striped. */
class VolumeDevice implements BlockDevice {
  readonly sizeBytes: number;
  private readonly devices: BlockDevice[];

  constructor(
    private readonly spans: readonly Span[],
    private readonly stripeBytes?: number,
  ) {
    this.sizeBytes = spans.reduce((sum, span) => sum + span.lengthBytes, 0);
    this.devices = [...new Set(spans.map(({ device }) => device))];
  }

  read(offsetBytes: number, target: Buffer): Completion {
    return this.transfer("read", offsetBytes, target);
  }

  write(offsetBytes: number, data: Buffer): Completion {
    return this.transfer("write", offsetBytes, data);
  }

  zero(offsetBytes: number, lengthBytes: number, options?: ZeroOptions): Completion {
    const shares = this.shares(offsetBytes, lengthBytes);
    // One LUN might refuse after another has been changed.
    if (options?.fast && shares.length > 1)
      throw new DeviceError("ENOTSUP", "the range spans several extents");
    return all(shares, (share) => share.device.zero(share.offsetBytes, share.lengthBytes, options));
  }

  trim(offsetBytes: number, lengthBytes: number): Completion {
    return all(this.shares(offsetBytes, lengthBytes), (share) =>
      share.device.trim(share.offsetBytes, share.lengthBytes),
    );
  }

  flush(): Completion {
    return all(this.devices, (device) => device.flush());
  }

  async extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    const found: Extent[][] = [];
    for (let doneBytes = 0; doneBytes < lengthBytes && found.length < MAX_STATUS_RUNS; ) {
      const run = this.runAt(offsetBytes + doneBytes, lengthBytes - doneBytes);
      const extents = await run.device.extents(run.offsetBytes, run.lengthBytes);
      found.push(extents);
      const coveredBytes = extents.reduce((sum, extent) => sum + extent.lengthBytes, 0);
      if (coveredBytes < run.lengthBytes) break;
      doneBytes += coveredBytes;
    }
    return found.flat();
  }

  private transfer(verb: "read" | "write", offsetBytes: number, buffer: Buffer): Completion {
    if (buffer.length === 0) return undefined;
    const first = this.runAt(offsetBytes, buffer.length);
    if (first.lengthBytes === buffer.length) return first.device[verb](first.offsetBytes, buffer);
    const parts: [Span, Buffer][] = [];
    for (let doneBytes = 0; doneBytes < buffer.length; ) {
      const run = this.runAt(offsetBytes + doneBytes, buffer.length - doneBytes);
      parts.push([run, buffer.subarray(doneBytes, doneBytes + run.lengthBytes)]);
      doneBytes += run.lengthBytes;
    }
    return all(parts, ([run, part]) => run.device[verb](run.offsetBytes, part));
  }

  /** The bytes from an offset on that lie side by side on one device. */
  private runAt(offsetBytes: number, maxBytes: number): Span {
    const { spans, stripeBytes } = this;
    let index = 0;
    let withinBytes = offsetBytes;
    let leftBytes: number;
    if (stripeBytes) {
      const stripe = Math.floor(offsetBytes / stripeBytes);
      index = stripe % spans.length;
      withinBytes = Math.floor(stripe / spans.length) * stripeBytes + (offsetBytes % stripeBytes);
      leftBytes = stripeBytes - (offsetBytes % stripeBytes);
    } else {
      while (withinBytes >= spans[index]!.lengthBytes) withinBytes -= spans[index++]!.lengthBytes;
      leftBytes = spans[index]!.lengthBytes - withinBytes;
    }
    const { device, offsetBytes: startBytes } = spans[index]!;
    return { device, offsetBytes: startBytes + withinBytes, lengthBytes: Math.min(leftBytes, maxBytes) };
  }

  /** What each span has of a range. That is one piece even when striped, so a huge trim stays a few calls. */
  private shares(offsetBytes: number, lengthBytes: number): Span[] {
    const { spans, stripeBytes } = this;
    let earlierBytes = 0;
    return spans.flatMap((span, index) => {
      const rowBytes = stripeBytes ? stripeBytes * spans.length : Infinity;
      const widthBytes = stripeBytes ?? span.lengthBytes;
      const leftBytes = stripeBytes ? index * stripeBytes : earlierBytes;
      earlierBytes += span.lengthBytes;
      const bytesBefore = (position: number): number =>
        Math.floor(position / rowBytes) * widthBytes +
        Math.min(widthBytes, Math.max(0, (position % rowBytes) - leftBytes));
      const start = bytesBefore(offsetBytes);
      const end = bytesBefore(offsetBytes + lengthBytes);
      return end > start
        ? [{ ...span, offsetBytes: span.offsetBytes + start, lengthBytes: end - start }]
        : [];
    });
  }
}

/** Starts all in one turn, so that a hold takes a change whole. Fails only once all have ended. */
function all<T>(items: readonly T[], operate: (item: T) => Completion): Completion {
  const pending = items.flatMap((item) => {
    try {
      return operate(item) ?? [];
    } catch (error) {
      return Promise.reject(error);
    }
  });
  return pending.length > 1 ? settle(pending) : pending[0];
}

class Zeroes extends ReadOnlyDevice {
  readonly sizeBytes = Number.MAX_SAFE_INTEGER;

  read(_offsetBytes: number, target: Buffer): undefined {
    target.fill(0);
  }

  override async extents(_offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    return [{ lengthBytes, hole: true, zero: true }];
  }
}

export function assemble(
  { extents, stripeBytes }: Layout,
  deviceOf: (lun: string) => BlockDevice,
): BlockDevice {
  const spans = extents.map((extent) => {
    const device = deviceOf(extent.lun);
    if (endOf(extent) <= device.sizeBytes) return { ...extent, device };
    const message = `LUN "${extent.lun}" has ${device.sizeBytes} bytes, and the volume needs ${endOf(extent)} of it`;
    throw new DeviceError("EIO", message);
  });
  return new VolumeDevice(spans, stripeBytes);
}

/** A LUN on which all but these extents reads as zeroes. */
export function showingOnly(device: BlockDevice, extents: readonly LunExtent[]): BlockDevice {
  const zeroes = new Zeroes();
  const spans: Span[] = [];
  let offsetBytes = 0;
  const extendTo = (end: number, source: BlockDevice): void => {
    const lengthBytes = Math.min(end, device.sizeBytes) - offsetBytes;
    if (lengthBytes <= 0) return;
    spans.push({ device: source, offsetBytes, lengthBytes });
    offsetBytes += lengthBytes;
  };
  for (const extent of extents.toSorted((one, other) => one.offsetBytes - other.offsetBytes)) {
    extendTo(extent.offsetBytes, zeroes);
    extendTo(endOf(extent), device);
  }
  extendTo(Infinity, zeroes);
  return new VolumeDevice(spans);
}
