import { win32 } from "node:path";
import { RetrolunError } from "../../errors.js";
import { FlatMap } from "../flat-map.js";
import type { ImageFile } from "../image-file.js";
import { SECTOR_BYTES } from "../limits.js";
import type { OpenReferenced, ParsedImage } from "../reader.js";
import { corrupt, overLimit, quoted, unsupported } from "../refusals.js";
import type { Run, RunMap } from "../runs.js";
import { TableMap } from "../table-map.js";
import {
  type Descriptor,
  type ExtentLine,
  looksLikeDescriptor,
  MAX_DESCRIPTOR_BYTES,
  parseDescriptor,
} from "./descriptor.js";
import { COWD_MAGIC, readSparseHeader, VMDK_MAGIC } from "./header.js";
import { GrainTables } from "./tables.js";

interface Disk {
  readonly descriptor: Descriptor;
  readonly current: RunMap;
}

export async function readVmdk(file: ImageFile, openReferenced: OpenReferenced): Promise<ParsedImage> {
  const magic = (await file.bytes(0, VMDK_MAGIC.length, "the header")).toString("latin1");
  if (magic === COWD_MAGIC) throw unsupported(file.path, "the vmfsSparse format");
  const { descriptor, current } = await (magic === VMDK_MAGIC
    ? readMonolithic(file)
    : readSplit(file, openReferenced));
  const { contentId, parent } = descriptor;
  if (!parent) return { current, contentId };
  // The hint is often a path on the machine that made the image. The CID proves a namesake right or wrong.
  const parentFile = await openReferenced("parent", parent.fileName, win32.basename(parent.fileName));
  return { current, contentId, parent: { file: parentFile, format: "vmdk", contentId: parent.contentId } };
}

/** The file is its own extent, whatever name its descriptor remembers. */
async function readMonolithic(file: ImageFile): Promise<Disk> {
  const header = await readSparseHeader(file);
  const lengthBytes = header.descriptorSector === 0 ? 0 : header.descriptorSectors * SECTOR_BYTES;
  const descriptor = await readDescriptor(file, header.descriptorSector * SECTOR_BYTES, lengthBytes);
  const [extent, another] = descriptor.extents;
  if (!extent) throw onlyAnExtent(file, "");
  if (another || extent.type !== "SPARSE" || extent.sizeBytes > header.capacitySectors * SECTOR_BYTES) {
    throw corrupt(file.path, "its descriptor and its header describe different disks");
  }
  return { descriptor, current: new TableMap(file, new GrainTables(file, header)) };
}

async function readSplit(file: ImageFile, openReferenced: OpenReferenced): Promise<Disk> {
  if (!looksLikeDescriptor(await file.bytesUpTo(0, MAX_DESCRIPTOR_BYTES, "the descriptor"))) {
    throw onlyAnExtent(file, ", or pass --format raw if it is a flat one");
  }
  const descriptor = await readDescriptor(file, 0, file.sizeBytes);
  if (descriptor.extents.length === 0) throw corrupt(file.path, "its descriptor lists no extent");
  const extents: RunMap[] = [];
  for (const line of descriptor.extents) extents.push(await openExtent(line, openReferenced));
  return { descriptor, current: new JoinedMap(extents) };
}

async function readDescriptor(file: ImageFile, position: number, lengthBytes: number): Promise<Descriptor> {
  if (lengthBytes > MAX_DESCRIPTOR_BYTES) throw overLimit(file.path, "its descriptor is larger than 1 MiB");
  return parseDescriptor(file.path, await file.bytes(position, lengthBytes, "the descriptor"));
}

async function openExtent(line: ExtentLine, openReferenced: OpenReferenced): Promise<RunMap> {
  const { type, sizeBytes } = line;
  if (type === "ZERO")
    return { sizeBytes, runs: async (_offset, lengthBytes) => [{ kind: "zero", lengthBytes }] };
  const file = await openReferenced("extent", line.fileName);
  if (type === "FLAT") return new FlatMap(file, line.position, sizeBytes);
  const map = new TableMap(file, new GrainTables(file, await readSparseHeader(file)));
  if (map.sizeBytes < sizeBytes) throw corrupt(file.path, "it is smaller than the descriptor says");
  return { sizeBytes, runs: (offsetBytes, lengthBytes) => map.runs(offsetBytes, lengthBytes) };
}

function onlyAnExtent(file: ImageFile, otherWayOut: string): RetrolunError {
  return new RetrolunError(
    "IMAGE_NO_DESCRIPTOR",
    `${quoted(file.path)} has no VMDK descriptor; if it is an extent, import the small .vmdk that lists it${otherWayOut}`,
  );
}

/** Extents end to end. */
class JoinedMap implements RunMap {
  readonly sizeBytes: number;

  constructor(private readonly extents: readonly RunMap[]) {
    this.sizeBytes = extents.reduce((sum, extent) => sum + extent.sizeBytes, 0);
  }

  runs(offsetBytes: number, lengthBytes: number): Promise<Run[]> {
    let inner = offsetBytes;
    for (const extent of this.extents) {
      if (inner < extent.sizeBytes)
        return extent.runs(inner, Math.min(lengthBytes, extent.sizeBytes - inner));
      inner -= extent.sizeBytes;
    }
    throw new RangeError(`offset ${offsetBytes} is past the last extent`);
  }
}
