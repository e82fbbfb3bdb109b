import type { BlockDevice, Completion, Extent, ZeroOptions } from "../../protocol/block-device.js";
import { DeviceError } from "../../protocol/errors.js";

/** 0 means no limit. */
export interface Limits {
  readonly iops: number;
  readonly bandwidth: number;
}

/** Unused allowance is kept for this long, so that a short burst is not slowed. */
const BURST_MS = 100;
/** How soon a waiting request notices new limits, or that its connection was cut. */
const LONGEST_WAIT_MS = 100;

interface Waiting {
  readonly byteCount: number;
  isAbandoned(): boolean;
  start(): void;
  abandon(): void;
}

/** One allowance for all who use a LUN. Requests start in the order in which they came. */
export class Throttle {
  limits: Limits = { iops: 0, bandwidth: 0 };
  private waiting: Waiting[] = [];
  /** When what has been started is paid for. */
  private paidAtMs = -Infinity;
  private timer: NodeJS.Timeout | undefined;

  /** While it is not, requests may pass it by without overtaking any. */
  get isActive(): boolean {
    return this.limits.iops > 0 || this.limits.bandwidth > 0 || this.waiting.length > 0;
  }

  setLimits(limits: Limits): void {
    if (limits.iops !== this.limits.iops || limits.bandwidth !== this.limits.bandwidth)
      this.paidAtMs = -Infinity;
    this.limits = limits;
  }

  run(byteCount: number, isAbandoned: () => boolean, operation: () => Completion): Completion {
    if (this.waiting.length === 0 && this.take(byteCount)) return operation();
    return new Promise((resolve, reject) => {
      const start = async (): Promise<void> => operation();
      const abandon = (): void =>
        reject(new DeviceError("ESHUTDOWN", "the connection ended while this request waited its turn"));
      this.waiting.push({ byteCount, isAbandoned, start: () => resolve(start()), abandon });
      this.schedule();
    });
  }

  private take(byteCount: number): boolean {
    const now = performance.now();
    if (this.paidAtMs > now) return false;
    const { iops, bandwidth } = this.limits;
    const costMs = 1000 * Math.max(iops && 1 / iops, bandwidth && byteCount / bandwidth);
    this.paidAtMs = Math.max(this.paidAtMs, now - BURST_MS) + costMs;
    return true;
  }

  private schedule(): void {
    const delayMs = Math.max(1, Math.min(LONGEST_WAIT_MS, this.paidAtMs - performance.now()));
    this.timer ??= setTimeout(() => this.release(), delayMs);
  }

  private release(): void {
    this.timer = undefined;
    let isOpen = true;
    this.waiting = this.waiting.filter((request) => {
      if (request.isAbandoned()) return void request.abandon();
      isOpen &&= this.take(request.byteCount);
      return isOpen ? void request.start() : true;
    });
    if (this.waiting.length > 0) this.schedule();
  }
}

/** One connection's device behind its LUN's throttle. A trim or zero counts as one request of no bytes. */
export class ThrottledDevice implements BlockDevice {
  constructor(
    private readonly device: BlockDevice,
    private readonly throttle: Throttle,
    private readonly isAbandoned: () => boolean,
    private readonly isReadOnly: () => boolean,
  ) {}

  get sizeBytes(): number {
    return this.device.sizeBytes;
  }

  read(offsetBytes: number, target: Buffer): Completion {
    return this.throttle.run(target.length, this.isAbandoned, () => this.device.read(offsetBytes, target));
  }

  write(offsetBytes: number, data: Buffer): Completion {
    return this.change(data.length, () => this.device.write(offsetBytes, data));
  }

  zero(offsetBytes: number, lengthBytes: number, options?: ZeroOptions): Completion {
    return this.change(0, () => this.device.zero(offsetBytes, lengthBytes, options));
  }

  trim(offsetBytes: number, lengthBytes: number): Completion {
    return this.change(0, () => this.device.trim(offsetBytes, lengthBytes));
  }

  flush(): Completion {
    return this.device.flush();
  }

  extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    return this.device.extents(offsetBytes, lengthBytes);
  }

  private change(byteCount: number, operation: () => Completion): Completion {
    return this.throttle.run(byteCount, this.isAbandoned, () => {
      if (!this.isReadOnly()) return operation();
      throw new DeviceError("EPERM", "the export became read-only while this request waited its turn");
    });
  }
}
