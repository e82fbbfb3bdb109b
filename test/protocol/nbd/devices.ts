import { setImmediate } from "node:timers/promises";
import type { BlockDevice, Completion } from "../../../protocol/nbd/index.js";
import { MemoryDevice } from "../../support/memory-device.js";
import { Random } from "../../support/random.js";

/** Random data with runs of zeroes, aligned and not. */
export function sparseBytes(sizeBytes: number, seed = 1): Buffer {
  const random = new Random(seed);
  const bytes = random.bytes(sizeBytes);
  for (let run = 0; run < 12; run++) {
    const start = random.below(sizeBytes);
    bytes.fill(0, start, Math.min(sizeBytes, start + random.below(sizeBytes / 12)));
  }
  return bytes;
}

/** A memory device whose operations run through `schedule`, which may delay or fail them. */
export class ScheduledDevice implements BlockDevice {
  readonly memory: MemoryDevice;
  readonly calls: string[] = [];
  sizeBytes: number;

  constructor(
    content: Buffer | number,
    public schedule: (perform: () => Completion, call: string) => Completion = (perform) => perform(),
  ) {
    this.memory = new MemoryDevice(content);
    this.sizeBytes = this.memory.sizeBytes;
  }

  read(offset: number, target: Buffer) {
    return this.call(`read ${offset}`, () => this.memory.read(offset, target));
  }

  write(offset: number, data: Buffer) {
    return this.call(`write ${offset}`, () => this.memory.write(offset, data));
  }

  zero(offset: number, length: number) {
    return this.call(`zero ${offset}`, () => this.memory.zero(offset, length));
  }

  trim(offset: number, length: number) {
    return this.call(`trim ${offset}`, () => this.memory.trim(offset, length));
  }

  flush() {
    return this.call("flush", () => undefined);
  }

  extents(offset: number, length: number) {
    return this.memory.extents(offset, length);
  }

  /** Holds every operation from now until the returned function is called. */
  hold(): () => void {
    const before = this.schedule;
    let open: () => void;
    const gate = new Promise<void>((resolve) => {
      open = resolve;
    });
    this.schedule = (perform) => gate.then(perform);
    return () => {
      this.schedule = before;
      open();
    };
  }

  private call(name: string, perform: () => Completion): Completion {
    this.calls.push(name);
    return this.schedule(perform, name);
  }
}

/**
 * Completes reads inline or late and out of order, and changes late, in order and under shared promises.
 * Buffers are used only at the last moment, so one that is reused too early shows as wrong data.
 */
export function erraticDevice(content: Buffer | number, seed = 1): ScheduledDevice {
  const random = new Random(seed);
  const later = async () => {
    for (let turns = random.below(4); turns > 0; turns--) await setImmediate();
  };
  const changes: (() => Completion)[] = [];
  let shared: Promise<void> | undefined;
  return new ScheduledDevice(content, (perform, call) => {
    if (call.startsWith("read")) return random.chance(0.5) ? perform() : later().then(perform);
    changes.push(perform);
    shared ??= later().then(() => {
      shared = undefined;
      for (const change of changes.splice(0)) change();
    });
    return shared;
  });
}
