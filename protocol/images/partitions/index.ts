import type { BlockDevice } from "../../block-device.js";
import { readGpt } from "./gpt.js";
import { protectsGpt, readBootRecord, readMbr } from "./mbr.js";
import { damagedTable, type PartitionTable, type SectorBytes } from "./table.js";

export type { Partition, PartitionTable, SectorBytes } from "./table.js";

function checked(table: PartitionTable, sizeBytes: number): PartitionTable {
  const byOffset = table.partitions.toSorted((a, b) => a.offsetBytes - b.offsetBytes);
  for (const [index, { number, offsetBytes, lengthBytes }] of byOffset.entries()) {
    const endBytes = offsetBytes + lengthBytes;
    if (endBytes > sizeBytes) {
      throw damagedTable(`partition ${number} ends at byte ${endBytes}, but the disk has only ${sizeBytes}`);
    }
    const next = byOffset[index + 1];
    if (next && next.offsetBytes < endBytes)
      throw damagedTable(`partitions ${number} and ${next.number} overlap`);
  }
  return table;
}

/**
 * The device's GPT or MBR, or `undefined` if it has neither. The sector size is found out unless given.
 * Fails with PARTITION_TABLE_DAMAGED.
 */
export async function readPartitions(
  device: BlockDevice,
  options: { readonly sectorBytes?: SectorBytes } = {},
): Promise<PartitionTable | undefined> {
  const record = await readBootRecord(device, 0);
  // As for Linux, a GPT without a protective MBR is a leftover from before the disk was formatted anew.
  if (!record || record.entries.length === 0) return undefined;
  if (!protectsGpt(record))
    return checked(await readMbr(device, record, options.sectorBytes), device.sizeBytes);
  for (const sectorBytes of options.sectorBytes ? [options.sectorBytes] : ([512, 4096] as const)) {
    const table = await readGpt(device, sectorBytes);
    if (table) return checked(table, device.sizeBytes);
  }
  throw damagedTable("neither the primary nor the backup GPT passes its checksums");
}
