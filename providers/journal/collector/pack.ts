import { randomInt } from "node:crypto";
import { ignore, type Slicer } from "../../../protocol/tasks.js";
import type { DiskFile } from "../../disk/disk.js";
import { isDamage } from "../errors.js";
import { encodeFileHeader } from "../file-header.js";
import { blockChecksum } from "../log/checksum.js";
import type { LogRecord } from "../log/record.js";
import { recordsOf } from "../log/scan.js";
import { BLOCK_BYTES, RECORDS_POSITION, roundUpToBlock, type Segment } from "../log/segment.js";
import type { OpenSegment } from "../log/segment-file.js";
import type { Segments } from "../log/segments.js";
import type { Link } from "../remote/link.js";
import type { Marks } from "./marks.js";
import type { FileUse } from "./survey.js";

const COPY_BLOCKS = 256;

export interface PackJob {
  readonly storeId: string;
  readonly segments: Segments;
  readonly marks: Marks;
  readonly uploads: Pick<Link, "readStored"> | undefined;
  readonly slicer: Slicer;
  needs(record: LogRecord): boolean;
}

/**
 * Writes one file with what is needed of some neighbouring ones; it is durable once its directory is synced.
 * Blocks are copied as they are. Their checksums stay in the maps, so damage is neither hidden nor spread.
 */
export async function writePack(group: readonly FileUse[], job: PackJob): Promise<Segment> {
  const { disk } = job.segments;
  const [first, last] = [group[0]!.file.segment, group.at(-1)!.file.segment];
  const salt = randomInt(2 ** 32);
  const records = await neededRecords(group, salt, job);
  const table = new Uint32Array(group.reduce((sum, use) => sum + use.neededBlocks, 0));
  const pack = {
    start: first.start,
    end: last.end,
    salt,
    firstSeq: first.firstSeq,
    lastSeq: last.lastSeq,
    recordBytes: records.length,
    dataPosition: roundUpToBlock(RECORDS_POSITION + records.length + table.byteLength),
    blockCount: 0,
    tableChecksum: 0,
  };
  const path = job.segments.pathOf(pack);
  const file = await disk.open(path, "create");
  try {
    const buffer = Buffer.allocUnsafe(Math.min(COPY_BLOCKS, Math.max(1, table.length)) * BLOCK_BYTES);
    for (const use of group)
      await use.file.use((source) => copyNeededBlocks(source, file, pack, table, buffer, job));
    // After a salvage, maps may name blocks that no file has.
    const tableBytes = Buffer.from(table.buffer, 0, 4 * pack.blockCount);
    pack.tableChecksum = blockChecksum(tableBytes);
    const head = Buffer.alloc(pack.dataPosition);
    encodeFileHeader("RLUN-PAK", { ...pack, storeId: job.storeId, number: pack.start }).copy(head);
    tableBytes.copy(head, RECORDS_POSITION + records.copy(head, RECORDS_POSITION));
    await file.write(head, 0);
    await file.sync();
    return pack;
  } catch (error) {
    await disk.remove(path).catch(ignore);
    throw error;
  } finally {
    await file.close();
  }
}

async function neededRecords(group: readonly FileUse[], salt: number, job: PackJob): Promise<Buffer> {
  const parts: Buffer[] = [];
  for (const { file, neededRecordBytes } of group) {
    for await (const records of neededRecordBytes > 0 ? recordsOf(file) : []) {
      parts.push(Buffer.concat(records.filter(job.needs).map((record) => record.resalted(salt))));
      await job.slicer.pause();
    }
  }
  return Buffer.concat(parts);
}

async function copyNeededBlocks(
  source: OpenSegment,
  target: DiskFile,
  pack: Segment,
  table: Uint32Array,
  buffer: Buffer,
  { marks, slicer, uploads }: PackJob,
): Promise<void> {
  const { blockCount, dataPosition } = source.segment;
  const isNeeded = (slot: number): boolean => marks.get(source.addressAt(slot)) !== 0;
  for (let firstSlot = 0; firstSlot < blockCount; ) {
    if (!isNeeded(firstSlot)) {
      firstSlot++;
      continue;
    }
    // One read takes in the gaps too, which costs less than a read for each run.
    let endSlot = Math.min(blockCount, firstSlot + buffer.length / BLOCK_BYTES);
    while (!isNeeded(endSlot - 1)) endSlot--;
    const blocks = buffer.subarray(0, (endSlot - firstSlot) * BLOCK_BYTES);
    await readSource(source, blocks, dataPosition + firstSlot * BLOCK_BYTES, uploads);
    let kept = 0;
    for (let slot = firstSlot; slot < endSlot; slot++) {
      if (!isNeeded(slot)) continue;
      const from = (slot - firstSlot) * BLOCK_BYTES;
      buffer.copyWithin(kept * BLOCK_BYTES, from, from + BLOCK_BYTES);
      table[pack.blockCount + kept++] = source.addressAt(slot) - pack.start;
    }
    await target.write(
      buffer.subarray(0, kept * BLOCK_BYTES),
      pack.dataPosition + pack.blockCount * BLOCK_BYTES,
    );
    pack.blockCount += kept;
    firstSlot = endSlot;
    await slicer.pause();
  }
}

/** The bucket's copy comes first: the pack will replace it, and must not do so with bytes that rotted here. */
async function readSource(
  source: OpenSegment,
  target: Buffer,
  position: number,
  uploads: PackJob["uploads"],
): Promise<void> {
  const readLocally = (): Promise<void> => source.read(target, position);
  const stored = uploads?.readStored(source.segment, target, position);
  await (stored?.catch((error) => (isDamage(error) ? readLocally() : Promise.reject(error))) ??
    readLocally());
}
