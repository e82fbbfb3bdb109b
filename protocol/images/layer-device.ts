import { setImmediate } from "node:timers/promises";
import type { Extent } from "../block-device.js";
import type { CopyRange } from "../copy.js";
import { DeviceError } from "../errors.js";
import { ReadOnlyDevice } from "../read-only-device.js";
import { settle } from "../tasks.js";
import { type Run, type RunMap, sameSource, sliceRun } from "./runs.js";

const READS_IN_FLIGHT = 16;
const MAX_EXTENTS = 65_536;

/** A disk as of one layer: its own runs, and the parent's where it has none. */
export class LayerDevice extends ReadOnlyDevice {
  readonly sizeBytes: number;

  constructor(
    private readonly map: RunMap,
    private readonly parent: LayerDevice | undefined,
  ) {
    super();
    this.sizeBytes = map.sizeBytes;
  }

  async read(offsetBytes: number, target: Buffer): Promise<void> {
    if (offsetBytes + target.length > this.sizeBytes)
      throw new DeviceError("EINVAL", "read past the image's end");
    for (let done = 0; done < target.length; ) {
      const runs = await this.ownRuns(offsetBytes + done, target.length - done);
      for (let first = 0; first < runs.length; first += READS_IN_FLIGHT) {
        const reads: Promise<void>[] = [];
        for (const run of runs.slice(first, first + READS_IN_FLIGHT)) {
          reads.push(this.readRun(run, offsetBytes + done, target.subarray(done, done + run.lengthBytes)));
          done += run.lengthBytes;
        }
        await settle(reads);
      }
    }
  }

  override async extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    const extents: Extent[] = [];
    let position = offsetBytes;
    for (const run of await this.ownRuns(offsetBytes, lengthBytes)) {
      const end = position + run.lengthBytes;
      const zero = run.kind === "zero";
      const parts =
        run.kind === "absent"
          ? await this.parent!.extents(position, run.lengthBytes)
          : [{ lengthBytes: run.lengthBytes, hole: zero, zero }];
      for (const part of parts) {
        const before = extents.at(-1)?.zero === part.zero ? extents.pop()!.lengthBytes : 0;
        extents.push({ ...part, lengthBytes: before + part.lengthBytes });
        position += part.lengthBytes;
      }
      if (position < end || extents.length > MAX_EXTENTS) break;
    }
    return extents;
  }

  /**
   * Where this layer may differ from `previous`, once that is cut or padded with zeroes to this size.
   * `previous` is the parent, or another state of the same image. Only tables are read.
   */
  async *changesSince(previous: LayerDevice | undefined, signal?: AbortSignal): AsyncGenerator<CopyRange> {
    const now = new RunCursor((offset) => this.ownRuns(offset, this.sizeBytes - offset));
    const before = new RunCursor(async (offset) => {
      const lengthBytes = (previous?.sizeBytes ?? 0) - offset;
      if (lengthBytes <= 0) return [{ kind: "zero", lengthBytes: this.sizeBytes - offset }];
      return previous === this.parent
        ? [{ kind: "absent", lengthBytes }]
        : previous!.ownRuns(offset, lengthBytes);
    });
    let pending: { offsetBytes: number; lengthBytes: number; zero: boolean } | undefined;
    for (let offsetBytes = 0; offsetBytes < this.sizeBytes; ) {
      signal?.throwIfAborted();
      const run = now.peek() ?? (await now.load(offsetBytes));
      const old = before.peek() ?? (await before.load(offsetBytes));
      const lengthBytes = Math.min(run.lengthBytes, old.lengthBytes);
      const zero = run.kind === "zero";
      const changed = !sameSource(run, old);
      if (changed && pending?.zero === zero) pending.lengthBytes += lengthBytes;
      else {
        if (pending) yield pending;
        pending = changed ? { offsetBytes, lengthBytes, zero } : undefined;
      }
      now.skip(lengthBytes);
      before.skip(lengthBytes);
      offsetBytes += lengthBytes;
    }
    if (pending) yield pending;
  }

  /** `absent` remains only where there is a parent to ask: past its end the disk is zero. */
  async ownRuns(offsetBytes: number, lengthBytes: number): Promise<Run[]> {
    const parentBytes = (this.parent?.sizeBytes ?? 0) - offsetBytes;
    if (parentBytes > 0) return this.map.runs(offsetBytes, Math.min(lengthBytes, parentBytes));
    const runs = await this.map.runs(offsetBytes, lengthBytes);
    return runs.map((run) => (run.kind === "absent" ? { kind: "zero", lengthBytes: run.lengthBytes } : run));
  }

  private async readRun(run: Run, offsetBytes: number, target: Buffer): Promise<void> {
    if (run.kind === "stored") await run.file.device.read(run.position, target);
    else if (run.kind === "compressed") (await run.decompress()).copy(target, 0, run.skipBytes);
    else if (run.kind === "absent") await this.parent!.read(offsetBytes, target);
    else target.fill(0);
  }
}

/** Walks through runs in steps of any length. */
class RunCursor {
  private reversed: Run[] = [];

  constructor(private readonly fetch: (offsetBytes: number) => Promise<Run[]>) {}

  peek(): Run | undefined {
    return this.reversed.at(-1);
  }

  async load(offsetBytes: number): Promise<Run> {
    // Cached tables answer without a turn of the event loop, which would starve signals.
    await setImmediate();
    this.reversed = (await this.fetch(offsetBytes)).reverse();
    return this.peek()!;
  }

  skip(lengthBytes: number): void {
    const run = this.reversed.pop()!;
    if (lengthBytes < run.lengthBytes)
      this.reversed.push(sliceRun(run, lengthBytes, run.lengthBytes - lengthBytes));
  }
}
