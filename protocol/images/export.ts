import { randomInt } from "node:crypto";
import type { FileHandle } from "node:fs/promises";
import { basename, dirname, join, parse } from "node:path";
import { type AtomicFileOptions, writeAllAtomically } from "../atomic-file.js";
import { type CopyProgress, type CopyRanges, type CopySource, type CopyTarget, copy } from "../copy.js";
import { RetrolunError } from "../errors.js";
import { writeFully } from "../file-device.js";
import { clusterRanges } from "./cluster-ranges.js";
import { exportFormatOf } from "./format.js";
import type { ExportFormat } from "./format-names.js";
import { uniqueNames } from "./layer-names.js";
import { checkDiskSize, MAX_CHAIN_IMAGES, roundUp, SECTOR_BYTES } from "./limits.js";
import { Qcow2Writer } from "./qcow2/write.js";
import { overLimit } from "./refusals.js";
import { SparseVmdkWriter, StreamVmdkWriter } from "./vmdk/write.js";
import { CLUSTER_BYTES } from "./writer.js";

export interface ExportOptions extends AtomicFileOptions {
  /** By default taken from the file's extension. */
  readonly format?: ExportFormat;
  readonly onProgress?: (progress: CopyProgress, layerIndex: number) => void;
}

export interface ExportLayer {
  /** Becomes part of the file's name, except for the last layer. */
  readonly name: string;
  readonly device: CopySource;
  /**
   * Where the layer may differ from the one before, once that is cut or padded with zeroes to this size.
   * By default everywhere. The first layer is always written in full.
   */
  readonly changes?: CopyRanges;
}

export interface ExportResult {
  readonly format: ExportFormat;
  /** Oldest first; the last is the path that was asked for. */
  readonly paths: readonly string[];
}

const WRITERS = { qcow2: Qcow2Writer, vmdk: SparseVmdkWriter, "vmdk-stream": StreamVmdkWriter };

/** Writes one flat image. */
export function exportImage(
  device: CopySource,
  path: string,
  options: ExportOptions = {},
): Promise<ExportResult> {
  return exportChain([{ name: "", device }], path, options);
}

/** Writes one file a layer, oldest first: `db.NAME.qcow2` and, last, `db.qcow2`. All appear, or none. */
export async function exportChain(
  layers: readonly ExportLayer[],
  path: string,
  options: ExportOptions = {},
): Promise<ExportResult> {
  const format = options.format ?? exportFormatOf(path);
  if (layers.length > 1 && format !== "qcow2" && format !== "vmdk") {
    throw new RetrolunError("IMAGE_NO_CHAIN", `the ${format} format cannot hold a chain; use qcow2 or vmdk`);
  }
  if (layers.length === 0 || layers.length > MAX_CHAIN_IMAGES) {
    throw overLimit(path, `a chain has 1 to ${MAX_CHAIN_IMAGES} images; export a flat image instead`);
  }
  for (const { device } of layers) checkDiskSize(path, device.sizeBytes);
  const lowerNames = uniqueNames(layers.slice(0, -1).map(({ name }) => name));
  const paths = [
    ...lowerNames.map((name) => join(dirname(path), `${parse(path).name}.${name}.${format}`)),
    path,
  ];
  // The two highest values mean "no parent" and "never written".
  const contentIds = paths.map(() => randomInt(0xffff_fffe));

  async function writeLayer(index: number, handle: FileHandle): Promise<unknown> {
    const { device, changes } = layers[index]!;
    const { signal } = options;
    const onProgress = (progress: CopyProgress): void => options.onProgress?.(progress, index);
    if (format === "raw") {
      await handle.truncate(device.sizeBytes);
      const file: CopyTarget = {
        write: (offsetBytes, data) => writeFully(handle, offsetBytes, data),
        zero: () => undefined,
      };
      return copy(device, file, { targetIsZero: true, onProgress, signal });
    }
    const writer = new WRITERS[format]({
      handle,
      path: paths[index]!,
      sizeBytes: roundUp(device.sizeBytes, SECTOR_BYTES),
      contentId: contentIds[index]!,
      parent:
        index > 0
          ? { fileName: siblingName(paths[index - 1]!), contentId: contentIds[index - 1]! }
          : undefined,
    });
    const parentBytes = layers[index - 1]?.device.sizeBytes ?? 0;
    const target: CopyTarget = {
      write: (offsetBytes, data) => writer.write(offsetBytes, data),
      // Past the parent's end there is nothing to hide.
      zero: (offsetBytes, lengthBytes) =>
        offsetBytes < parentBytes
          ? writer.zero(offsetBytes, Math.min(lengthBytes, parentBytes - offsetBytes))
          : undefined,
    };
    const ranges = index > 0 && changes ? clusterRanges(changes, device.sizeBytes, parentBytes) : undefined;
    await copy(device, target, { ranges, blockBytes: CLUSTER_BYTES, onProgress, signal });
    return writer.finish();
  }

  await writeAllAtomically(
    paths,
    async (handles) => {
      for (const [index, handle] of handles.entries()) await writeLayer(index, handle);
    },
    options,
  );
  return { format, paths };
}

/** Without "./", QEMU takes a colon for the end of a protocol's name. */
function siblingName(path: string): string {
  return basename(path).includes(":") ? `./${basename(path)}` : basename(path);
}
