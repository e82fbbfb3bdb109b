/**
 * Finds where the log ends after a crash. Unsynced writes reach the disk in any order or not at all, so the
 * log is cut at the first record that is missing, torn or lacks its blocks: what remains is a prefix.
 *
 * | found                                                     | meaning   | action          |
 * |-----------------------------------------------------------|-----------|-----------------|
 * | bad record or block, and nothing says that it was synced  | torn tail | cut there       |
 * | bad record, and a later one says that it was synced       | damage    | refuse to open  |
 * | bad block, and a later record says that it was synced     | damage    | EIO when read   |
 */
import { join } from "node:path";
import type { Disk, DiskFile } from "../../disk/disk.js";
import { decodeFileHeader } from "../file-header.js";
import { blockAt, blockChecksum } from "./checksum.js";
import { logSalt } from "./growing-segment.js";
import type { Tail } from "./log.js";
import { LogRecord, RecordType } from "./record.js";
import {
  BLOCK_BYTES,
  logStartOf,
  MAX_RECORD_AREA_BYTES,
  RECORDS_POSITION,
  type Segment,
  segmentBytes,
  startAfter,
} from "./segment.js";

const READ_AHEAD_BYTES = 4 * 1024 * 1024;

interface TailFile {
  readonly path: string;
  readonly start: number;
  readonly salt: number;
  /** From the start of the file to the end of its records. */
  readonly bytes: Buffer;
  readonly dataPosition: number | undefined;
  readonly isOfLaterRun: boolean;
}

export interface RecoveredTail {
  /** The intact part of each segment from the old tail on. */
  readonly segments: Segment[];
  readonly lastSeq: number;
  /** Higher than `lastSeq` if records that had been flushed are damaged. */
  readonly syncedSeq: number;
  /** Past every address that any file may use. */
  readonly nextStart: number;
  /** There are files from a run that the catalog knows nothing of, so it has lost its newest part. */
  readonly hasLaterRun: boolean;
}

/** Reads only. `known` is what the catalog says of the segment at the tail's start, if it existed then. */
export async function findTail(
  disk: Disk,
  directory: string,
  tail: Tail,
  known: Segment | undefined,
): Promise<RecoveredTail> {
  const files = await readTailFiles(disk, directory, tail);
  const syncedSeq = Math.max(tail.seq, ...files.map(highestSyncedSeq));
  const segments: Segment[] = [];
  let lastSeq = tail.seq;
  let start = tail.start;
  for (const file of files) {
    const dataPosition = start === known?.start ? known.dataPosition : file.dataPosition;
    if (file.start !== start || dataPosition === undefined) break;
    const empty = { start, end: start, salt: file.salt, recordBytes: 0, dataPosition, blockCount: 0 };
    const segment = start === known?.start ? { ...known } : { ...empty, firstSeq: lastSeq + 1, lastSeq };
    await extendSegment(disk, file, segment, syncedSeq);
    if (segment.recordBytes === 0) break;
    segments.push(segment);
    lastSeq = segment.lastSeq;
    start = startAfter(segment);
  }
  if (known && segments.length === 0) start = startAfter(known);
  const nextStart = Math.max(start, (files.at(-1)?.start ?? 0) + 1);
  return { segments, lastSeq, syncedSeq, nextStart, hasLaterRun: files.some((file) => file.isOfLaterRun) };
}

async function readTailFiles(disk: Disk, directory: string, tail: Tail): Promise<TailFile[]> {
  const files: TailFile[] = [];
  for (const name of (await disk.list(directory)).sort()) {
    const start = logStartOf(name);
    if (start === undefined || start < tail.start) continue;
    const path = join(directory, name);
    const salt = logSalt(tail.runSalt, start);
    const file = await disk.open(path, "read");
    try {
      const bytes = Buffer.allocUnsafe(Math.min(MAX_RECORD_AREA_BYTES, await file.size()));
      await file.read(bytes, 0);
      const header = decodeFileHeader("RLUN-LOG", bytes, path);
      const dataPosition = header?.salt === salt ? header.dataPosition : undefined;
      const isOfLaterRun = header?.number === start && header.salt !== salt;
      files.push({ path, start, salt, bytes: bytes.subarray(0, dataPosition), dataPosition, isOfLaterRun });
    } finally {
      await file.close();
    }
  }
  return files;
}

/** Looks past gaps too: a record beyond one is the only witness that the gap had been synced. */
function highestSyncedSeq({ bytes, salt }: TailFile): number {
  let highest = 0;
  for (let position = RECORDS_POSITION; position < bytes.length; ) {
    const record = LogRecord.decode(bytes, position, salt);
    highest = Math.max(highest, record?.syncedSeq ?? 0);
    position += record?.byteLength ?? 4;
  }
  return highest;
}

async function extendSegment(
  disk: Disk,
  found: TailFile,
  segment: Segment,
  syncedSeq: number,
): Promise<void> {
  const file = await disk.open(found.path, "read");
  const blocks = new ReadAhead(file);
  try {
    for (;;) {
      const record = LogRecord.decode(found.bytes, RECORDS_POSITION + segment.recordBytes, segment.salt);
      if (!record || record.address !== segment.end) return;
      // A page comes after the record whose number it repeats.
      const order = record.type === RecordType.page ? record.seq + 1 : record.seq;
      if (order !== segment.lastSeq + 1) return;
      if (order > syncedSeq && !(await blocks.match(record, segmentBytes(segment)))) return;
      segment.recordBytes += record.byteLength;
      segment.blockCount += record.blockCount;
      segment.end += record.blockCount;
      segment.lastSeq = record.seq;
    }
  } finally {
    await file.close();
  }
}

class ReadAhead {
  private buffer = Buffer.alloc(0);
  private window: Buffer = this.buffer;
  private position = 0;

  constructor(private readonly file: DiskFile) {}

  async match(record: LogRecord, firstPosition: number): Promise<boolean> {
    for (let index = 0; index < record.blockCount; index++) {
      const position = firstPosition + index * BLOCK_BYTES;
      if (position + BLOCK_BYTES > this.position + this.window.length) await this.load(position);
      if (this.window.length < BLOCK_BYTES) return false;
      const block = blockAt(this.window, (position - this.position) / BLOCK_BYTES);
      if (blockChecksum(block) !== record.checksumOf(index)) return false;
    }
    return true;
  }

  private async load(position: number): Promise<void> {
    const wanted = Math.max(0, Math.min(READ_AHEAD_BYTES, (await this.file.size()) - position));
    if (wanted > this.buffer.length) this.buffer = Buffer.allocUnsafe(wanted);
    this.window = this.buffer.subarray(0, await this.file.read(this.buffer.subarray(0, wanted), position));
    this.position = position;
  }
}

/**
 * Makes a recovered segment durable. What the last run had not synced is written again first: after a failed
 * fdatasync Linux keeps the pages readable but calls them clean, so a sync alone would not save them.
 */
export async function secureSegment(
  disk: Disk,
  path: string,
  segment: Segment,
  syncedSeq: number,
): Promise<void> {
  if (segment.lastSeq < syncedSeq) return;
  const file = await disk.open(path, "write");
  try {
    const head = Buffer.allocUnsafe(RECORDS_POSITION + segment.recordBytes);
    await file.read(head, 0);
    await file.write(head, 0);
    const end = segmentBytes(segment);
    const start = end - (segment.end - firstUnsyncedAddress(head, segment, syncedSeq)) * BLOCK_BYTES;
    const buffer = Buffer.allocUnsafe(Math.min(READ_AHEAD_BYTES, end - start));
    for (let position = start; position < end; position += buffer.length) {
      const piece = buffer.subarray(0, end - position);
      await file.write(piece.subarray(0, await file.read(piece, position)), position);
    }
    await file.sync();
  } finally {
    await file.close();
  }
}

function firstUnsyncedAddress(head: Buffer, segment: Segment, syncedSeq: number): number {
  let address = segment.start;
  for (let position = RECORDS_POSITION; ; ) {
    const record = LogRecord.decode(head, position, segment.salt);
    if (!record || record.seq > syncedSeq || (record.seq === syncedSeq && record.type === RecordType.page)) {
      return address;
    }
    address = record.address + record.blockCount;
    position += record.byteLength;
  }
}
