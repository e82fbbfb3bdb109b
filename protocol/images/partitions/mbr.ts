import type { BlockDevice } from "../../block-device.js";
import {
  damagedTable,
  type Partition,
  type PartitionTable,
  readIfInside,
  type SectorBytes,
} from "./table.js";

const PROTECTIVE_TYPE = 0xee;
const EXTENDED_TYPES: readonly number[] = [0x05, 0x0f, 0x85];
const MAX_LOGICAL_RECORDS = 256;
/** Reaches the superblocks of ext4, XFS, FAT, NTFS, LVM and swap. */
const PROBE_BYTES = 4096;

interface Entry {
  readonly slot: number;
  readonly type: number;
  readonly firstSector: number;
  readonly sectorCount: number;
}

export interface BootRecord {
  readonly signature: number;
  /** Those in use. */
  readonly entries: readonly Entry[];
}

const isExtended = (entry: Entry): boolean => EXTENDED_TYPES.includes(entry.type);
const hex = (value: number, digits: number): string => `0x${value.toString(16).padStart(digits, "0")}`;

export function protectsGpt(record: BootRecord): boolean {
  return record.entries.some((entry) => entry.type === PROTECTIVE_TYPE);
}

export async function readBootRecord(
  device: BlockDevice,
  offsetBytes: number,
): Promise<BootRecord | undefined> {
  const sector = await readIfInside(device, offsetBytes, 512);
  if (sector?.readUInt16LE(510) !== 0xaa55) return undefined;
  const entries: Entry[] = [];
  for (let slot = 0; slot < 4; slot++) {
    const entry = sector.subarray(446 + slot * 16);
    // A FAT or NTFS boot sector ends in the same two bytes, but has code or text here.
    if (entry[0] !== 0 && entry[0] !== 0x80) return undefined;
    const sectorCount = entry.readUInt32LE(12);
    if (sectorCount > 0)
      entries.push({ slot, type: entry[4]!, firstSector: entry.readUInt32LE(8), sectorCount });
  }
  return { signature: sector.readUInt32LE(440), entries };
}

/** An MBR does not record its sector size. It is 512 unless only 4096 leads to any content. */
async function inferSectorBytes(device: BlockDevice, entries: readonly Entry[]): Promise<SectorBytes> {
  if (entries.some((entry) => (entry.firstSector + entry.sectorCount) * 4096 > device.sizeBytes)) return 512;
  const extended = entries.find(isExtended);
  const firstSector = extended?.firstSector ?? Math.min(...entries.map((entry) => entry.firstSector));
  const isPlausible = async (sectorBytes: number): Promise<boolean> => {
    if (extended) return (await readBootRecord(device, firstSector * sectorBytes)) !== undefined;
    const start = await readIfInside(device, firstSector * sectorBytes, PROBE_BYTES);
    return start?.some((byte) => byte !== 0) ?? false;
  };
  return !(await isPlausible(512)) && (await isPlausible(4096)) ? 4096 : 512;
}

/** The entries of the chain, with sectors counted from the start of the disk. */
async function logicalEntries(device: BlockDevice, extended: Entry, sectorBytes: number): Promise<Entry[]> {
  const endSector = extended.firstSector + extended.sectorCount;
  const visited = new Set<number>();
  const logical: Entry[] = [];
  for (let sector = extended.firstSector; ; ) {
    if (visited.has(sector)) throw damagedTable("the chain of logical partitions loops");
    if (visited.add(sector).size > MAX_LOGICAL_RECORDS) {
      throw damagedTable(`it has more than ${MAX_LOGICAL_RECORDS} logical partitions`);
    }
    const record = sector < endSector ? await readBootRecord(device, sector * sectorBytes) : undefined;
    // Some tools leave an empty extended partition without a record.
    if (!record && visited.size === 1) return logical;
    if (!record) throw damagedTable(`the chain of logical partitions breaks at sector ${sector}`);
    const data = record.entries.find((entry) => !isExtended(entry));
    if (data) {
      const firstSector = sector + data.firstSector;
      if (firstSector + data.sectorCount > endSector) {
        throw damagedTable("a logical partition lies outside its extended partition");
      }
      logical.push({ ...data, firstSector });
    }
    const link = record.entries.find(isExtended);
    if (!link) return logical;
    sector = extended.firstSector + link.firstSector;
  }
}

export async function readMbr(
  device: BlockDevice,
  { signature, entries }: BootRecord,
  knownSectorBytes: SectorBytes | undefined,
): Promise<PartitionTable> {
  const sectorBytes = knownSectorBytes ?? (await inferSectorBytes(device, entries));
  const partition = (entry: Entry, number: number): Partition => ({
    number,
    offsetBytes: entry.firstSector * sectorBytes,
    lengthBytes: entry.sectorCount * sectorBytes,
    type: hex(entry.type, 2),
  });
  const primary = entries
    .filter((entry) => !isExtended(entry))
    .map((entry) => partition(entry, entry.slot + 1));
  const logical: Entry[] = [];
  for (const extended of entries.filter(isExtended)) {
    logical.push(...(await logicalEntries(device, extended, sectorBytes)));
  }
  const inferred = knownSectorBytes === undefined && sectorBytes !== 512;
  return {
    scheme: "mbr",
    sectorBytes,
    diskId: hex(signature, 8),
    partitions: [...primary, ...logical.map((entry, index) => partition(entry, index + 5))],
    warnings: inferred ? ["the MBR was read with 4096-byte sectors, judging by where its content lies"] : [],
  };
}
