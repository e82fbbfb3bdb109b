import type { Extent } from "../block-device.js";
import { DeviceError } from "../errors.js";
import { ReadOnlyDevice } from "../read-only-device.js";
import { BLOCK_BYTES } from "./chunk.js";
import type { StoredMember } from "./manifest.js";
import { mapRuns } from "./map.js";
import { clipRun, type Run, runEnd, ZEROES, zeroRun } from "./map-node.js";
import type { PackReader } from "./pack-reader.js";
import { pipelined } from "./pipeline.js";

const PARALLEL_READS = 8;
const MAX_READ_BLOCKS = 512;
const MAX_RUNS_FOR_EXTENTS = 16384;

/** A member, or a table of contents, with its appended layer laid over it. Every byte read is checked. */
export class MemberDevice extends ReadOnlyDevice {
  readonly sizeBytes: number;

  constructor(
    private readonly reader: PackReader,
    private readonly member: Pick<StoredMember, "map" | "appended" | "sizeBytes">,
  ) {
    super();
    this.sizeBytes = member.sizeBytes;
  }

  async read(offsetBytes: number, target: Buffer): Promise<void> {
    const fill = async (run: Run): Promise<void> => {
      const from = run.start * BLOCK_BYTES - offsetBytes;
      const part = target.subarray(Math.max(from, 0), from + run.count * BLOCK_BYTES);
      if (run.pack === ZEROES) part.fill(0);
      else await this.reader.readBlocks(run, Math.max(-from, 0), part);
    };
    for await (const _ of pipelined(readable(this.runs(offsetBytes, target.length)), PARALLEL_READS, fill));
  }

  override async extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    const extents: Extent[] = [];
    let position = offsetBytes;
    let seen = 0;
    for await (const run of this.runs(offsetBytes, lengthBytes)) {
      const zero = run.pack === ZEROES;
      const end = Math.min(runEnd(run) * BLOCK_BYTES, offsetBytes + lengthBytes);
      const before = extents.at(-1)?.zero === zero ? extents.pop()!.lengthBytes : 0;
      extents.push({ lengthBytes: before + end - position, hole: zero, zero });
      position = end;
      if (++seen === MAX_RUNS_FOR_EXTENTS) break;
    }
    return extents;
  }

  /** Runs that cover the range without a gap. */
  private async *runs(offsetBytes: number, lengthBytes: number): AsyncGenerator<Run> {
    if (offsetBytes < 0 || offsetBytes + lengthBytes > this.sizeBytes) {
      throw new DeviceError("EINVAL", "the range passes the end of the backup");
    }
    if (lengthBytes === 0) return;
    const { map, appended } = this.member;
    const from = Math.floor(offsetBytes / BLOCK_BYTES);
    const to = Math.ceil((offsetBytes + lengthBytes) / BLOCK_BYTES);
    const bulk = (start: number, end: number): AsyncIterable<Run> =>
      fillGaps(mapRuns(this.reader, map, start, end), start, end, (gap, gapEnd) => [zeroRun(gap, gapEnd)]);
    yield* appended ? fillGaps(mapRuns(this.reader, appended.map, from, to), from, to, bulk) : bulk(from, to);
  }
}

async function* fillGaps(
  runs: AsyncIterable<Run>,
  from: number,
  to: number,
  below: (from: number, to: number) => AsyncIterable<Run> | Iterable<Run>,
): AsyncGenerator<Run> {
  let position = from;
  for await (const run of runs) {
    if (run.start > position) yield* below(position, run.start);
    yield run;
    position = runEnd(run);
  }
  if (position < to) yield* below(position, to);
}

async function* readable(runs: AsyncIterable<Run>): AsyncGenerator<Run> {
  for await (const run of runs) {
    for (let start = run.start; start < runEnd(run); start += MAX_READ_BLOCKS) {
      yield clipRun(run, start, start + MAX_READ_BLOCKS);
    }
  }
}
