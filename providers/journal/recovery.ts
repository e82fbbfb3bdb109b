import { randomInt } from "node:crypto";
import { join } from "node:path";
import { errorMessage } from "../../protocol/errors.js";
import type { Catalog, Changes } from "./catalog/catalog.js";
import { HEAD_KEY, keys, tableOf } from "./catalog/keys.js";
import type { Head } from "./checkpointer.js";
import { isDamage } from "./errors.js";
import type { Log } from "./log/log.js";
import { type LogRecord, RecordType } from "./log/record.js";
import { recordsBetween } from "./log/scan.js";
import { FIRST_ADDRESS, isSegmentName, type Segment, segmentName } from "./log/segment.js";
import type { Segments } from "./log/segments.js";
import { findTail, type RecoveredTail, secureSegment } from "./log/tail-recovery.js";
import type { State } from "./luns/state.js";
import { applySteps } from "./luns/steps.js";

const NEW_STORE: Head = { seq: 0, time: 0, nextLunId: 1, tail: { start: FIRST_ADDRESS, seq: 0, runSalt: 0 } };

/** What the catalog and the log's tail say, before anything is changed. */
export interface Found {
  readonly head: Head;
  /** The catalog's segments, and then the tail's. */
  readonly segments: Segment[];
  readonly tail: RecoveredTail;
  /** Segments that have no file. */
  readonly missing: Segment[];
  /** Files that are no segment: torn off the tail, replaced by the collector, or half made by it. */
  readonly strayNames: string[];
}

export function segmentsIn(rows: ReadonlyMap<string, unknown>): Segment[] {
  return [...rows].flatMap(([key, row]) => (tableOf(key) === "segment" ? [row as Segment] : []));
}

export async function inspectLog(
  { disk, directory }: Segments,
  rows: ReadonlyMap<string, unknown>,
): Promise<Found> {
  const head = (rows.get(HEAD_KEY) as Head | undefined) ?? NEW_STORE;
  const known = segmentsIn(rows);
  const tail = await findTail(
    disk,
    directory,
    head.tail,
    known.find(({ start }) => start === head.tail.start),
  );
  const byStart = new Map([...known, ...tail.segments].map((segment) => [segment.start, segment]));
  const segments = [...byStart.values()].sort((one, other) => one.start - other.start);
  const names = new Set((await disk.list(directory)).filter(isSegmentName));
  const missing = segments.filter((segment) => !names.delete(segmentName(segment)));
  return { head, segments, tail, missing, strayNames: [...names] };
}

/** Why the store must not open as it is. A torn tail is no such reason. */
export function faultsOf({ tail, missing }: Found): string[] {
  const faults = missing.map((segment) => `journal file ${segmentName(segment)} is missing`);
  if (tail.hasLaterRun) faults.push("the catalog is older than the journal's files");
  if (tail.syncedSeq > tail.lastSeq) {
    faults.push(
      `the journal is damaged after record ${tail.lastSeq}, though it was flushed up to ${tail.syncedSeq}`,
    );
  }
  return faults;
}

/** Makes the log's end durable and final, so that this run can append after it. Returns the new head. */
export async function settleLog(segments: Segments, catalog: Catalog, found: Found): Promise<Head> {
  const { disk, directory } = segments;
  const { tail } = found;
  const changes: Changes = new Map();
  for (const segment of tail.segments) {
    await secureSegment(disk, segments.pathOf(segment), segment, tail.syncedSeq);
    changes.set(keys.segment(segment.start), segment);
  }
  for (const { start } of found.missing) changes.set(keys.segment(start), null);
  await disk.syncDirectory(directory);
  const head = {
    ...found.head,
    tail: { start: tail.nextStart, seq: tail.lastSeq, runSalt: randomInt(2 ** 32) },
  };
  await catalog.file(changes.set(HEAD_KEY, head));
  for (const name of found.strayNames) await disk.remove(join(directory, name));
  return head;
}

/** Brings the state from the last checkpoint to the end of the log, or as far as it can and says why. */
export async function replayLog(
  log: Log,
  state: State,
  catalog: Catalog,
  head: Head,
): Promise<{ doneSeq: number; fault?: string }> {
  let doneSeq = head.seq;
  log.reachTime(head.time);
  try {
    for await (const group of recordsBetween(log.segments, head.seq, log.seq)) {
      for (const record of group) {
        if (record.type === RecordType.page || record.seq !== doneSeq + 1) continue;
        for (let wait = replay(record, state, catalog); wait; wait = replay(record, state, catalog))
          await wait;
        log.reachTime(record.time);
        doneSeq = record.seq;
      }
    }
  } catch (error) {
    if (!isDamage(error)) throw error;
    return { doneSeq, fault: `cannot replay record ${doneSeq + 1} of ${log.seq}: ${errorMessage(error)}` };
  }
  return doneSeq < log.seq
    ? { doneSeq, fault: `record ${doneSeq + 1} of ${log.seq} is missing from the journal` }
    : { doneSeq };
}

function replay(record: LogRecord, state: State, catalog: Catalog): Promise<void> | undefined {
  if (record.type === RecordType.transaction) {
    applySteps(state, catalog, JSON.parse(record.payload().toString()), {
      seq: record.seq,
      time: record.time,
    });
    return undefined;
  }
  const lun = state.byId.get(record.lunId)!;
  return lun.prepare(record) ?? void lun.apply(record);
}
