import type { BlockDevice } from "../../block-device.js";
import { RetrolunError } from "../../errors.js";

export type SectorBytes = 512 | 4096;

export interface Partition {
  /** As Linux numbers it: from 1, and logical MBR partitions from 5. */
  readonly number: number;
  readonly offsetBytes: number;
  readonly lengthBytes: number;
  /** GPT: the type GUID, in lower case. MBR: the type byte, as in "0x83". */
  readonly type: string;
  /** GPT only. */
  readonly guid?: string;
  /** GPT only; may be empty, and may hold any character. */
  readonly name?: string;
  /** GPT only: the numbers of the attribute bits that are set. What 48 to 63 mean depends on the type. */
  readonly attributes?: readonly number[];
}

export interface PartitionTable {
  readonly scheme: "gpt" | "mbr";
  readonly sectorBytes: SectorBytes;
  /** GPT: the disk GUID. MBR: the signature, as in "0x1234abcd". */
  readonly diskId: string;
  /** By number. All lie inside the device and none overlap. MBR's extended containers are left out. */
  readonly partitions: readonly Partition[];
  /** What the user should hear of, such as a damaged copy of the table. */
  readonly warnings: readonly string[];
}

export function damagedTable(cause: string): RetrolunError {
  return new RetrolunError(
    "PARTITION_TABLE_DAMAGED",
    `the partition table is damaged: ${cause}; repair it with gdisk or fdisk`,
  );
}

/** `undefined` if the range passes the end of the device. */
export async function readIfInside(
  device: BlockDevice,
  offsetBytes: number,
  lengthBytes: number,
): Promise<Buffer | undefined> {
  if (offsetBytes < 0 || offsetBytes + lengthBytes > device.sizeBytes) return undefined;
  const bytes = Buffer.alloc(lengthBytes);
  await device.read(offsetBytes, bytes);
  return bytes;
}
