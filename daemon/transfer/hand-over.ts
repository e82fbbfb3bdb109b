import type { CopyRange, CopyRanges } from "../../protocol/copy.js";
import type { Run } from "../../protocol/images/runs.js";
import { unlessAborted } from "../../protocol/tasks.js";
import type { Job } from "./job.js";

/** Anything shorter is not worth a call, and a line in the daemon's log. */
const MIN_STRETCH_BYTES = 16 * 2 ** 20;
/** Progress is shown after each. */
const MAX_STRETCH_BYTES = 256 * 2 ** 20;

export interface HandOver {
  readonly export: string;
  readonly skipZeroes: boolean;
  runs(offsetBytes: number, lengthBytes: number): Promise<Run[]>;
  onProgress(positionBytes: number): void;
}

/**
 * Has the daemon read the long uncompressed stretches of an image from the file itself, which saves their two
 * copies through the socket. Yields the ranges that are left. Only this process parses the image.
 */
export async function* handOver(job: Job, ranges: CopyRanges, layer: HandOver): AsyncGenerator<CopyRange> {
  let isRefused = false;

  /** Returns how much of the run's start is done. */
  async function fill(run: Run, offsetBytes: number): Promise<number> {
    let done = 0;
    while (run.kind === "stored" && !isRefused && run.lengthBytes - done >= MIN_STRETCH_BYTES) {
      const length = Math.min(run.lengthBytes - done, MAX_STRETCH_BYTES);
      const call = job.client.call("staging.fill", {
        export: layer.export,
        path: run.file.realPath,
        identity: await run.file.device.identity(),
        position: run.position + done,
        offset: offsetBytes + done,
        length,
        skipZeroes: layer.skipZeroes,
      });
      isRefused = !(await unlessAborted(call, job.watch.signal)).filled;
      if (!isRefused) done += length;
      layer.onProgress(offsetBytes + done);
    }
    return done;
  }

  for await (const range of ranges) {
    const end = range.offsetBytes + range.lengthBytes;
    let position = range.offsetBytes;
    let restStart = position;
    while (!range.zero && !isRefused && end - position >= MIN_STRETCH_BYTES) {
      job.watch.signal.throwIfAborted();
      for (const run of await layer.runs(position, end - position)) {
        const done = await fill(run, position);
        if (done > 0) {
          yield { offsetBytes: restStart, lengthBytes: position - restStart };
          restStart = position + done;
        }
        position += run.lengthBytes;
      }
    }
    yield { ...range, offsetBytes: restStart, lengthBytes: end - restStart };
  }
}
