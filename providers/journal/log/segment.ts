export const BLOCK_BYTES = 4096;
/** Lower numbers are free for the maps to give other meanings. */
export const FIRST_ADDRESS = 16;
/** Records follow the file header, in a sector of their own. */
export const RECORDS_POSITION = 512;
export const MAX_RECORD_AREA_BYTES = 1024 * 1024;

/**
 * One file of the journal: records first, then 4 KiB blocks. A block's address never changes.
 * A log segment holds every address from `start` to `end`. A pack, which the collector makes from one or
 * more segments, holds only some, and lists them in a table between its records and its blocks.
 */
export interface Segment {
  readonly start: number;
  end: number;
  /** Seeds the records' checksums, so that what the file held before it was recycled cannot pass. */
  readonly salt: number;
  readonly firstSeq: number;
  lastSeq: number;
  recordBytes: number;
  readonly dataPosition: number;
  blockCount: number;
  /** Only packs have one. */
  readonly tableChecksum?: number;
}

/** One address is left out, so that no run of blocks spans two files and every file has its own start. */
export function startAfter(segment: Segment): number {
  return segment.end + 1;
}

export function segmentBytes(segment: Segment): number {
  return segment.dataPosition + segment.blockCount * BLOCK_BYTES;
}

export function roundUpToBlock(bytes: number): number {
  return Math.ceil(bytes / BLOCK_BYTES) * BLOCK_BYTES;
}

/** Fixed width, so that names and keys sort as their numbers do. */
export function sortable(value: number): string {
  return value.toString(16).padStart(12, "0");
}

export function segmentName({ start, salt, tableChecksum }: Segment): string {
  return tableChecksum === undefined
    ? `${sortable(start)}.log`
    : `${sortable(start)}-${salt.toString(16)}.pack`;
}

/** The first address of the log segment with this file name, if it is one. */
export function logStartOf(name: string): number | undefined {
  return /^[0-9a-f]{12}\.log$/.test(name) ? Number.parseInt(name, 16) : undefined;
}

export function isSegmentName(name: string): boolean {
  return /^[0-9a-f]{12}(\.log|-[0-9a-f]+\.pack)$/.test(name);
}
