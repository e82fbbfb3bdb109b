import { DeviceError } from "../../../protocol/errors.js";
import { LogRecord } from "./record.js";
import { RECORDS_POSITION, segmentName } from "./segment.js";
import type { SegmentFile } from "./segment-file.js";
import type { Segments } from "./segments.js";

/** Decoding this many takes about half a millisecond. */
const RECORDS_PER_GROUP = 1024;

/** The records that a file holds now, in groups, between which the caller can pause. */
export async function* recordsOf(file: SegmentFile): AsyncGenerator<LogRecord[]> {
  const { recordBytes, salt } = file.segment;
  if (recordBytes === 0) return;
  const bytes = Buffer.allocUnsafe(recordBytes);
  await file.use((open) => open.read(bytes, RECORDS_POSITION));
  for (let position = 0; position < bytes.length; ) {
    const group: LogRecord[] = [];
    while (position < bytes.length && group.length < RECORDS_PER_GROUP) {
      const record = LogRecord.decode(bytes, position, salt);
      if (!record) {
        yield group;
        const where = `${segmentName(file.segment)} at byte ${RECORDS_POSITION + position}`;
        throw new DeviceError("EIO", `a record in journal file ${where} is damaged`);
      }
      group.push(record);
      position += record.byteLength;
    }
    yield group;
  }
}

/**
 * The written records with `afterSeq < seq <= lastSeq`. It goes from file to file by sequence number,
 * so the collector may replace files meanwhile.
 */
export async function* recordsBetween(
  segments: Segments,
  afterSeq: number,
  lastSeq: number,
): AsyncGenerator<LogRecord[]> {
  for (let doneSeq = afterSeq; doneSeq < lastSeq; ) {
    const file = segments.afterSeq(doneSeq);
    if (!file) return;
    const fileLastSeq = file.segment.lastSeq;
    for await (const group of recordsOf(file)) {
      yield group.filter(({ seq }) => seq > doneSeq && seq <= lastSeq);
      if ((group.at(-1)?.seq ?? 0) >= lastSeq) return;
    }
    doneSeq = fileLastSeq;
  }
}
