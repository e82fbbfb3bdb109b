import { parse } from "node:path";
import type { BlockDevice } from "../block-device.js";
import type { CopyRange } from "../copy.js";
import { RetrolunError } from "../errors.js";
import { FileSet } from "./file-set.js";
import { FlatMap } from "./flat-map.js";
import { detectFormat } from "./format.js";
import type { ImportFormat } from "./format-names.js";
import type { ImageFile } from "./image-file.js";
import { LayerDevice } from "./layer-device.js";
import { uniqueNames } from "./layer-names.js";
import { checkDiskSize, MAX_CHAIN_IMAGES, MAX_LAYERS } from "./limits.js";
import { readQcow2 } from "./qcow2/read.js";
import type { OpenReferenced, ParsedImage } from "./reader.js";
import { overLimit, quoted } from "./refusals.js";
import type { Run } from "./runs.js";
import { readVmdk } from "./vmdk/read.js";

export interface OpenImageOptions {
  /** Of the top file; by default found from its name and content. */
  readonly format?: ImportFormat;
  /** Follow names that lead out of the top file's folder, or to block devices. */
  readonly allowOutside?: boolean;
}

export interface ImageLayer {
  /** A valid snapshot name, unique in the chain. */
  readonly name: string;
  /** The file that holds the layer. */
  readonly path: string;
  readonly sizeBytes: number;
  /** The whole disk as of this layer, read-only. */
  readonly device: BlockDevice;
  /**
   * What to copy from `device` onto the layer before, once that is cut or padded with zeroes to this
   * size. Before the first layer the disk is empty.
   */
  changes(signal?: AbortSignal): AsyncIterable<CopyRange>;
  /** Where this layer's data lies: consecutive runs from the offset, perhaps ending short of the range. */
  runs(offsetBytes: number, lengthBytes: number): Promise<Run[]>;
}

export interface Image {
  readonly format: ImportFormat;
  /** Oldest first; the last is the current state. */
  readonly layers: readonly ImageLayer[];
  close(): Promise<void>;
}

interface Link extends ParsedImage {
  readonly file: ImageFile;
  readonly format: ImportFormat;
}

/** Opens an image and its parents. Headers are checked now; tables and data when they are read. */
export async function openImage(path: string, options: OpenImageOptions = {}): Promise<Image> {
  const files = new FileSet(options.allowOutside ?? false);
  try {
    const chain = [await readLink(files, await files.openTop(path), options.format)];
    while (chain[0]!.parent) chain.unshift(await readParent(files, chain));
    return { format: chain.at(-1)!.format, layers: layersOf(chain), close: () => files.close() };
  } catch (error) {
    await files.close();
    throw error;
  }
}

async function readLink(files: FileSet, file: ImageFile, stated: ImportFormat | undefined): Promise<Link> {
  const { format, guessed } = stated ? { format: stated, guessed: false } : await detectFormat(file);
  const openReferenced: OpenReferenced = (role, ...names) => {
    if (!guessed) return files.openReferenced(file, role, ...names);
    throw new RetrolunError(
      "IMAGE_FORMAT_UNKNOWN",
      `${quoted(file.path)} looks like ${format} and names another file, but may be a raw disk; ` +
        "state its format with --format, or for a backing file with qemu-img rebase -u -F",
    );
  };
  const image: ParsedImage =
    format === "raw"
      ? { current: new FlatMap(file, 0, file.sizeBytes) }
      : await (format === "qcow2" ? readQcow2 : readVmdk)(file, openReferenced);
  checkDiskSize(file.path, image.current.sizeBytes);
  return { ...image, file, format };
}

/** The parent of the oldest image so far. */
async function readParent(files: FileSet, chain: readonly Link[]): Promise<Link> {
  const child = chain[0]!;
  const { file, format, contentId } = child.parent!;
  if (chain.some((link) => link.file.realPath === file.realPath)) {
    throw new RetrolunError(
      "IMAGE_LOOP",
      `the chain loops: ${quoted(child.file.path)} leads back to ${quoted(file.path)}; correct its parent's name`,
    );
  }
  if (chain.length === MAX_CHAIN_IMAGES)
    throw overLimit(file.path, `a chain has at most ${MAX_CHAIN_IMAGES} images`);
  const parent = await readLink(files, file, format);
  if (contentId !== undefined && contentId !== parent.contentId) {
    throw new RetrolunError(
      "IMAGE_CID_MISMATCH",
      `CID mismatch: ${quoted(child.file.path)} needs a parent with CID ${contentId.toString(16)}, but ` +
        `${quoted(file.path)} has ${parent.contentId?.toString(16) ?? "none"}; find the parent as it was before it changed`,
    );
  }
  const layerCount = [parent, ...chain].reduce((sum, link) => sum + 1 + (link.snapshots?.length ?? 0), 0);
  if (layerCount > MAX_LAYERS) throw overLimit(file.path, `a chain has at most ${MAX_LAYERS} layers`);
  return parent;
}

function layersOf(chain: readonly Link[]): ImageLayer[] {
  // An exported chain is db.nightly.qcow2 under db.qcow2: give that layer its name back.
  const prefix = `${parse(chain.at(-1)!.file.path).name}.`;
  const states: { name: string; path: string; device: LayerDevice }[] = [];
  for (const { file, snapshots = [], current } of chain) {
    const parent = states.at(-1)?.device;
    const stem = parse(file.path).name;
    const own = { name: stem.startsWith(prefix) ? stem.slice(prefix.length) : stem, map: current };
    for (const { name, map } of [...snapshots, own]) {
      states.push({ name, path: file.path, device: new LayerDevice(map, parent) });
    }
  }
  const names = uniqueNames(states.map(({ name }) => name));
  return states.map(({ path, device }, index) => ({
    name: names[index]!,
    path,
    sizeBytes: device.sizeBytes,
    device,
    changes: (signal) => device.changesSince(states[index - 1]?.device, signal),
    runs: (offsetBytes, lengthBytes) => device.ownRuns(offsetBytes, lengthBytes),
  }));
}
