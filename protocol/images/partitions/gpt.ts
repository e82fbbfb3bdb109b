import { crc32 } from "@node-rs/crc32";
import type { BlockDevice } from "../../block-device.js";
import {
  damagedTable,
  type Partition,
  type PartitionTable,
  readIfInside,
  type SectorBytes,
} from "./table.js";

const SIGNATURE = "EFI PART";
const MIN_HEADER_BYTES = 92;
const MIN_ENTRY_BYTES = 128;
const MAX_ARRAY_BYTES = 4 * 1024 * 1024;

interface TableCopy {
  readonly header: Buffer;
  readonly array: Buffer;
}

/** Inexact above 2^53, which is past the end of any device and so refused later. */
function sectorNumber(bytes: Buffer, position: number): number {
  return Number(bytes.readBigUInt64LE(position));
}

/** The first three groups are stored little-endian. */
function guidAt(bytes: Buffer, position: number): string {
  const group = (start: number, end: number): Buffer =>
    Buffer.from(bytes.subarray(position + start, position + end));
  return [group(0, 4).reverse(), group(4, 6).reverse(), group(6, 8).reverse(), group(8, 10), group(10, 16)]
    .map((part) => part.toString("hex"))
    .join("-");
}

/** `undefined` unless a header and its array are there, with the right checksums. */
async function readCopy(
  device: BlockDevice,
  sectorBytes: number,
  lba: number,
): Promise<TableCopy | undefined> {
  const header = await readIfInside(device, lba * sectorBytes, sectorBytes);
  if (header?.toString("latin1", 0, 8) !== SIGNATURE) return undefined;
  const headerBytes = header.readUInt32LE(12);
  if (headerBytes < MIN_HEADER_BYTES || headerBytes > sectorBytes) return undefined;
  const summed = Buffer.from(header.subarray(0, headerBytes)).fill(0, 16, 20);
  if (crc32(summed) !== header.readUInt32LE(16) || sectorNumber(header, 24) !== lba) return undefined;
  const entryBytes = header.readUInt32LE(84);
  const arrayBytes = header.readUInt32LE(80) * entryBytes;
  if (entryBytes < MIN_ENTRY_BYTES || arrayBytes === 0 || arrayBytes > MAX_ARRAY_BYTES) return undefined;
  const array = await readIfInside(device, sectorNumber(header, 72) * sectorBytes, arrayBytes);
  return array && crc32(array) === header.readUInt32LE(88) ? { header, array } : undefined;
}

function partitionsOf({ header, array }: TableCopy, sectorBytes: number): Partition[] {
  const entryBytes = header.readUInt32LE(84);
  const partitions: Partition[] = [];
  for (let index = 0; index * entryBytes < array.length; index++) {
    const entry = array.subarray(index * entryBytes, (index + 1) * entryBytes);
    if (entry.subarray(0, 16).every((byte) => byte === 0)) continue;
    const first = sectorNumber(entry, 32);
    const last = sectorNumber(entry, 40);
    if (last < first || first < sectorNumber(header, 40) || last > sectorNumber(header, 48)) {
      throw damagedTable(`partition ${index + 1} lies outside the usable sectors`);
    }
    const flags = entry.readBigUInt64LE(48);
    partitions.push({
      number: index + 1,
      offsetBytes: first * sectorBytes,
      lengthBytes: (last - first + 1) * sectorBytes,
      type: guidAt(entry, 0),
      guid: guidAt(entry, 16),
      name: entry.toString("utf16le", 56, 128).split("\0")[0]!,
      attributes: [...Array(64).keys()].filter((bit) => (flags >> BigInt(bit)) & 1n),
    });
  }
  return partitions;
}

/** `undefined` if neither copy of the table is intact at this sector size. */
export async function readGpt(
  device: BlockDevice,
  sectorBytes: SectorBytes,
): Promise<PartitionTable | undefined> {
  const primary = await readCopy(device, sectorBytes, 1);
  // A disk that has grown keeps its backup where the primary header says.
  const backupLba = primary
    ? sectorNumber(primary.header, 32)
    : Math.floor(device.sizeBytes / sectorBytes) - 1;
  const backup = await readCopy(device, sectorBytes, backupLba);
  const copy = primary ?? backup;
  if (!copy) return undefined;
  const warnings: string[] = [];
  if (!primary) warnings.push("the primary GPT is damaged, so its backup was used");
  else if (!backup) warnings.push("the backup GPT is missing or damaged");
  else if (!primary.array.equals(backup.array)) warnings.push("the backup GPT differs from the primary");
  const partitions = partitionsOf(copy, sectorBytes);
  return { scheme: "gpt", sectorBytes, diskId: guidAt(copy.header, 56), partitions, warnings };
}
