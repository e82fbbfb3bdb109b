import type { Params, Result } from "../../protocol/control/methods/index.js";
import { type CopyRanges, type CopySource, copy } from "../../protocol/copy.js";
import type { OpenImageOptions } from "../../protocol/images/import.js";
import { type HandOver, handOver } from "./hand-over.js";
import type { Job } from "./job.js";

export type NewLun = Omit<Params<"staging.create">, "size">;
type Imported = Result<"staging.finish">;

interface Layer {
  readonly name: string;
  readonly device: CopySource;
  changes?(signal: AbortSignal): CopyRanges;
  readonly runs?: HandOver["runs"];
}

/** Makes a LUN of the last layer, with a snapshot of each one before. It appears whole or not at all. */
export async function fillLun(job: Job, layers: readonly Layer[], lun: NewLun): Promise<Imported> {
  const { client, watch } = job;
  const { signal } = watch;
  const staged = await client.call("staging.create", { ...lun, size: layers[0]!.device.sizeBytes });
  for (const [index, { name, device, changes, runs }] of layers.entries()) {
    const target = await job.connect(staged);
    const targetIsZero = index === 0;
    let furthestBytes = 0;
    const onProgress = (positionBytes: number): void => {
      furthestBytes = Math.max(furthestBytes, positionBytes);
      watch.progress(name, furthestBytes, device.sizeBytes);
    };
    const ranges = changes?.(signal);
    await copy(device, target, {
      ranges:
        ranges && runs
          ? handOver(job, ranges, { ...staged, skipZeroes: targetIsZero, runs, onProgress })
          : ranges,
      targetIsZero,
      signal,
      onProgress: ({ positionBytes }) => onProgress(positionBytes),
    });
    await target.close();
    const next = layers[index + 1];
    if (next)
      await client.call("staging.snapshot", { ...staged, snapshot: name, size: next.device.sizeBytes });
  }
  signal.throwIfAborted();
  // Its record follows every write in the journal, so it is the flush too.
  return client.call("staging.finish", staged);
}

/** From a file and its parents, or from an NBD URI. */
export async function importImage(
  job: Job,
  source: string,
  lun: NewLun,
  options: OpenImageOptions,
): Promise<Imported> {
  if (/^nbds?(\+\w+)?:\/\//i.test(source))
    return fillLun(job, [{ name: lun.name, device: await job.connectTo(source) }], lun);
  const { openImage } = await import("../../protocol/images/import.js");
  const image = await openImage(source, options);
  return fillLun(job, image.layers, lun).finally(() => image.close());
}
