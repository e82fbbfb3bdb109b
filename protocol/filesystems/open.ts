import type { BlockDevice } from "../block-device.js";
import { RetrolunError } from "../errors.js";
import { type Partition, readPartitions } from "../images/partitions/index.js";
import { type DetectedFormat, detectFormat, EXT } from "./detect.js";
import { type ExtFilesystem, openExt } from "./ext/filesystem.js";
import { displayName } from "./names.js";

export interface OpenFilesystemOptions {
  /** A number, a GPT name or a GUID. Without it, the only ext partition is taken. */
  readonly partition?: number | string;
  readonly signal?: AbortSignal;
}

export interface Filesystem extends ExtFilesystem {
  /** Absent if the filesystem fills the device. */
  readonly partition?: Partition;
}

interface Candidate {
  readonly partition: Partition;
  readonly format: DetectedFormat | undefined;
}

function unsupported(format: DetectedFormat | undefined, partition?: Partition): RetrolunError {
  const where = partition ? `partition ${partition.number}` : "the device";
  if (!format) {
    return new RetrolunError(
      "NO_FILESYSTEM",
      `${where} holds no known filesystem${partition ? "" : " or partition table"}; check that the source is the right one`,
    );
  }
  const advice = format.howToMount(`/dev/nbd0${partition ? `p${partition.number}` : ""}`);
  return new RetrolunError(
    "UNSUPPORTED_FILESYSTEM",
    `${where} holds ${format.name}, and only ${EXT} can be read; with the export attached by nbd-client as /dev/nbd0, ${advice}`,
  );
}

function summary(candidates: readonly Candidate[]): string {
  const described = candidates.slice(0, 32).map(({ partition, format }) => {
    const name = partition.name ? ` "${displayName(Buffer.from(partition.name))}"` : "";
    const sizeMiB = Math.ceil(partition.lengthBytes / 2 ** 20);
    return `${partition.number}${name} (${format?.name ?? "unknown"}, ${sizeMiB} MiB)`;
  });
  return described.join(", ") + (candidates.length > described.length ? ", ..." : "");
}

export function isPartition(
  partition: Pick<Partition, "number" | "name" | "guid">,
  wanted: number | string,
): boolean {
  const text = String(wanted).toLowerCase();
  return /^\d+$/.test(text)
    ? partition.number === Number(text)
    : partition.name?.toLowerCase() === text || partition.guid === text;
}

function choose(candidates: readonly Candidate[], wanted: number | string | undefined): Candidate {
  const matches = candidates.filter(({ partition, format }) =>
    wanted === undefined ? format?.name === EXT : isPartition(partition, wanted),
  );
  if (matches.length === 1) return matches[0]!;
  if (matches.length > 1) {
    throw new RetrolunError(
      "PARTITION_NEEDED",
      `several partitions could be meant; choose one by number: ${summary(candidates)}`,
    );
  }
  if (wanted !== undefined) {
    throw new RetrolunError(
      "PARTITION_NOT_FOUND",
      `there is no partition "${wanted}"; choose from: ${summary(candidates)}`,
    );
  }
  const largest = candidates
    .filter(({ format }) => format)
    .sort((a, b) => b.partition.lengthBytes - a.partition.lengthBytes)[0];
  const { reason, message } = unsupported(largest?.format, (largest ?? candidates[0]!).partition);
  throw new RetrolunError(reason, `no partition holds ${EXT}: ${summary(candidates)}; ${message}`);
}

/** Opens the ext2/3/4 filesystem of a device or of one of its partitions. Nothing is ever written. */
export async function openFilesystem(
  device: BlockDevice,
  options: OpenFilesystemOptions = {},
): Promise<Filesystem> {
  const whole = await detectFormat(device, 0, device.sizeBytes);
  // mke2fs clears the boot sector, so a table beside an ext superblock is the newer of the two.
  const table = await readPartitions(device).catch((error: unknown) => {
    if (whole && error instanceof RetrolunError && error.reason === "PARTITION_TABLE_DAMAGED")
      return undefined;
    throw error;
  });
  if (!table || table.partitions.length === 0) {
    if (options.partition !== undefined) {
      throw new RetrolunError("PARTITION_NOT_FOUND", "the device has no partitions; name none");
    }
    if (whole?.name !== EXT) throw unsupported(whole);
    return openExt(device, 0, device.sizeBytes, options.signal);
  }
  const candidates: Candidate[] = [];
  for (const partition of table.partitions) {
    const format = await detectFormat(device, partition.offsetBytes, partition.lengthBytes);
    candidates.push({ partition, format });
  }
  const { partition, format } = choose(candidates, options.partition);
  if (format?.name !== EXT) throw unsupported(format, partition);
  const filesystem = await openExt(device, partition.offsetBytes, partition.lengthBytes, options.signal);
  return { ...filesystem, partition, notes: [...table.warnings, ...filesystem.notes] };
}
