import type { Completion } from "../../../protocol/block-device.js";
import { DeviceError, RetrolunError } from "../../../protocol/errors.js";
import { Slicer } from "../../../protocol/tasks.js";
import type { Catalog } from "../catalog/catalog.js";
import type { Log } from "../log/log.js";
import { LogRecord, RecordType } from "../log/record.js";
import type { Change, Moment, Point } from "../types.js";
import { bookmarkAt } from "./bookmarks.js";
import { checkSteps } from "./check-steps.js";
import type { Lun } from "./lun.js";
import { OpenPoint } from "./point.js";
import type { State } from "./state.js";
import { applySteps, type Source, type Step } from "./steps.js";

const MAX_TRANSACTION_BYTES = 512 * 1024;

export interface TransactionHost {
  readonly log: Log;
  readonly state: State;
  readonly catalog: Catalog;
  /** As `DeviceHost.admit`. What frees space is let through even when there is none. */
  admit(record: LogRecord, freesSpace: boolean): Completion;
  /** The LUN's changes that are waiting their turn, if any. */
  waitingChanges(lun: Lun): Completion;
}

export function ownPoint(point: Point): OpenPoint {
  if (point instanceof OpenPoint) return point;
  throw new DeviceError("EINVAL", `this point of "${point.lun}" does not belong to the journal`);
}

/** Checks the changes, and appends and applies them as one record in one turn. Durable when it resolves. */
export async function commitChanges(host: TransactionHost, changes: readonly Change[]): Promise<Moment> {
  const { log, state, catalog } = host;
  const completed = await withBookmarkAttributes(host, changes);
  const freesSpace =
    changes.some(({ kind }) => kind.startsWith("delete") || kind === "configure") || changes.every(isRemoval);
  for (;;) {
    let obstacle = (log.queue.stall && log.written()) ?? waitForSources(host, changes);
    if (!obstacle) {
      const payload = encode(state, completed);
      // Parsed again, so that what is applied now is exactly what recovery would apply.
      const steps = JSON.parse(payload.toString()) as Step[];
      checkSteps(state, steps);
      const record = new LogRecord(RecordType.transaction, 0, 0, 0, payload.length);
      log.stamp(record);
      obstacle = host.admit(record, freesSpace);
      if (!obstacle) {
        const moment = { seq: record.seq, time: record.time };
        log.append(record, payload);
        applySteps(state, catalog, steps, moment);
        await log.durable();
        return moment;
      }
    }
    await obstacle;
  }
}

function isRemoval(change: Change): boolean {
  return change.kind === "document" && change.value === null;
}

/** Deleting a bookmark must remove its index rows too, and recovery cannot stop to look them up. */
async function withBookmarkAttributes(
  { state, catalog }: TransactionHost,
  changes: readonly Change[],
): Promise<Change[]> {
  const completed: (Change | (Step & { kind: "deleteBookmark" }))[] = [];
  for (const change of changes) {
    if (change.kind !== "deleteBookmark") {
      completed.push(change);
      continue;
    }
    const row = await bookmarkAt(catalog, state.named(change.lun).info.id, change.seq);
    if (!row)
      throw new RetrolunError(
        "BOOKMARK_NOT_FOUND",
        `LUN "${change.lun}" has no bookmark at record ${change.seq}`,
      );
    completed.push({ ...change, attributes: row.attributes });
  }
  return completed;
}

function waitForSources(host: TransactionHost, changes: readonly Change[]): Completion {
  for (const change of changes) {
    if (!("source" in change && change.source)) continue;
    const point = ownPoint(change.source);
    // The pages go into the log before the record that names them, so a prefix has both or neither.
    if (!sourceOf(host.state, point)) return host.state.pages.save(point.image.root, new Slicer());
    const lun = host.state.byId.get(point.image.lunId);
    const waiting = change.kind === "revert" && lun ? host.waitingChanges(lun) : undefined;
    if (waiting) return waiting;
  }
  return undefined;
}

/** `undefined` if the point's map must be saved before a record can name it. */
function sourceOf(state: State, point: OpenPoint): Source | undefined {
  const { root, ...image } = point.image;
  const source = { ...image, lun: point.lun };
  const lun = state.byId.get(image.lunId);
  if (!root.page) return { ...source, root: root.toJSON() };
  if (lun?.tree.root === root) return source;
  const snapshot = point.snapshotName;
  return snapshot !== undefined && lun?.snapshots.get(snapshot)?.root === root
    ? { ...source, snapshot }
    : undefined;
}

function encode(state: State, changes: readonly Change[]): Buffer {
  const steps = changes.map((change) =>
    "source" in change && change.source
      ? { ...change, source: sourceOf(state, ownPoint(change.source)) }
      : change,
  );
  const payload = Buffer.from(JSON.stringify(steps));
  if (payload.length <= MAX_TRANSACTION_BYTES) return payload;
  const message = `this change needs ${payload.length} bytes, and one may have ${MAX_TRANSACTION_BYTES}; make it in parts`;
  throw new RetrolunError("LIMIT_EXCEEDED", message);
}
