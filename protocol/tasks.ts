import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import type { Completion } from "./block-device.js";

export function ignore(): void {}

/** Runs tasks one after another. */
export class Turns {
  private last: Promise<unknown> = Promise.resolve();
  /** Tasks that are running or waiting. */
  count = 0;

  run<T>(task: () => Promise<T>): Promise<T> {
    this.count++;
    const result = this.last.then(task).finally(() => this.count--);
    this.last = result.catch(ignore);
    return result;
  }

  /** Resolves when the tasks given so far have ended, however they ended. */
  async settled(): Promise<void> {
    await this.last;
  }
}

/** One task that many callers share: each gets a run that began no earlier than its call. */
export class SharedTask {
  running: Promise<void> | undefined;
  private next: Promise<void> | undefined;

  constructor(private readonly task: () => Promise<void>) {}

  run(): Promise<void> {
    if (this.next) return this.next;
    if (!this.running) return this.start();
    this.next = this.running.catch(ignore).then(() => {
      this.next = undefined;
      return this.start();
    });
    return this.next;
  }

  async settled(): Promise<void> {
    await (this.next ?? this.running)?.catch(ignore);
  }

  private start(): Promise<void> {
    this.running = this.task().finally(() => {
      this.running = undefined;
    });
    return this.running;
  }
}

/** Operations under way, which others can wait out. */
export class UnderWay {
  private readonly operations = new Set<Promise<unknown>>();

  track<T>(operation: Promise<T>): Promise<T> {
    this.operations.add(operation);
    const forget = (): boolean => this.operations.delete(operation);
    operation.then(forget, forget);
    return operation;
  }

  /** Resolves when those that are under way now have ended. */
  async settled(): Promise<void> {
    await Promise.allSettled(this.operations);
  }
}

/** Waits for all, even after a failure, so that none still uses the caller's buffers. Then throws the first failure. */
export async function settle(operations: readonly unknown[]): Promise<void> {
  for (const result of await Promise.allSettled(operations)) {
    if (result.status === "rejected") throw result.reason;
  }
}

const SLICE_MS = 1;
const THROTTLED_REST_MS = 3;

/** Cuts long work into slices, between which clients are served. */
export class Slicer {
  /** Rest between slices, so that the work takes about a quarter of the event loop. */
  throttled = false;
  private sliceStart = performance.now();

  constructor(private readonly signal?: AbortSignal) {}

  /** Await this often. It fails once the signal has aborted. */
  pause(): Completion {
    this.signal?.throwIfAborted();
    if (performance.now() - this.sliceStart < SLICE_MS) return undefined;
    return (this.throttled ? sleep(THROTTLED_REST_MS) : nextTurn()).then(() => {
      this.sliceStart = performance.now();
    });
  }
}

/** For lists that are nearly always empty, and so are not made until needed. */
export function appended<T>(list: T[] | undefined, item: T): T[] {
  if (!list) return [item];
  list.push(item);
  return list;
}

/** Settles as the work does, or fails as soon as the signal is aborted. The work itself goes on. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal, reason?: Error): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(reason ?? signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener("abort", abort);
    work.then(resolve, reject).finally(() => signal.removeEventListener("abort", abort));
  });
}
