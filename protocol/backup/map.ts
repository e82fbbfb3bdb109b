/**
 * A map tells where each 4 KiB block of a member lies. It is a copy-on-write tree: an incremental backup
 * writes new nodes above what changed and shares the rest, so every map is complete and a read costs the
 * same however long the chain.
 */
import {
  appendRun,
  clipRun,
  encodeNode,
  FANOUT,
  findRun,
  type MapRoot,
  ROOT_LEVEL,
  type Run,
  runEnd,
  ZEROES,
  zeroRun,
} from "./map-node.js";
import type { PackReader } from "./pack-reader.js";
import type { PackWriter } from "./pack-writer.js";

/** The runs between two blocks, ascending. What they leave out is not mapped. */
export async function* mapRuns(
  reader: PackReader,
  node: MapRoot,
  from: number,
  to: number,
  level = ROOT_LEVEL,
  first = 0,
): AsyncGenerator<Run> {
  if (!node || from >= to) return;
  const runs = await reader.readNode(node, level);
  const span = FANOUT ** level;
  for (let index = findRun(runs, Math.floor((from - first) / span)); index < runs.length; index++) {
    const run = runs[index]!;
    const start = first + run.start * span;
    if (start >= to) return;
    if (level > 0) yield* mapRuns(reader, run, from, to, level - 1, start);
    else yield clipRun({ ...run, start }, from, to);
  }
}

/** Both lists ascend. */
function* layOver(lower: readonly Run[], upper: readonly Run[]): Generator<Run> {
  let position = 0;
  for (const run of [...upper, undefined]) {
    const gapEnd = run?.start ?? FANOUT;
    for (let index = findRun(lower, position); position < gapEnd && index < lower.length; index++) {
      if (lower[index]!.start >= gapEnd) break;
      yield clipRun(lower[index]!, position, gapEnd);
    }
    if (!run) return;
    yield run;
    position = runEnd(run);
  }
}

export interface MapStore {
  readonly reader: PackReader;
  readonly nodes: PackWriter;
}

class MapEdit {
  private head: Run | undefined;

  constructor(
    private readonly store: MapStore,
    private readonly edits: AsyncIterator<Run>,
    private readonly keepsZeroes: boolean,
  ) {}

  async rewrite(node: MapRoot, level: number, first: number): Promise<MapRoot> {
    const span = FANOUT ** level;
    const end = first + span * FANOUT;
    const old = node ? await this.store.reader.readNode(node, level) : [];
    const changes: Run[] = [];
    for (;;) {
      this.head ??= (await this.edits.next()).value as Run | undefined;
      if (!this.head || this.head.start >= end) break;
      const index = Math.floor((this.head.start - first) / span);
      if (level === 0) {
        changes.push({ ...this.take(end), start: index });
        continue;
      }
      const near = old[findRun(old, index)];
      const child = await this.rewriteChild(
        near?.start === index ? near : null,
        level - 1,
        first + index * span,
      );
      // A child that was only passed over can be met again.
      if (changes.at(-1)?.start === index) changes.pop();
      changes.push(child ? { ...child, start: index, count: 1 } : zeroRun(index, index + 1));
    }
    const runs: Run[] = [];
    for (const run of layOver(old, changes)) {
      if (run.pack === ZEROES && !(this.keepsZeroes && level === 0)) continue;
      if (level === 0) appendRun(runs, run);
      else runs.push(run);
    }
    if (runs.length === 0) return null;
    const bytes = encodeNode(runs);
    if (bytes.equals(encodeNode(old))) return node;
    await this.store.nodes.pace();
    return this.store.nodes.addNode(bytes);
  }

  /** Zeroes drop a whole subtree, or pass over a missing one, without reading it. */
  private async rewriteChild(child: MapRoot, level: number, first: number): Promise<MapRoot> {
    const head = this.head!;
    const end = first + FANOUT ** (level + 1);
    const covers = head.start === first && runEnd(head) >= end;
    if (head.pack !== ZEROES || this.keepsZeroes || (child && !covers))
      return this.rewrite(child, level, first);
    this.take(end);
    return null;
  }

  private take(limit: number): Run {
    const head = this.head!;
    this.head = runEnd(head) > limit ? clipRun(head, limit, runEnd(head)) : undefined;
    return clipRun(head, head.start, limit);
  }
}

async function* iterate(edits: AsyncIterable<Run> | Iterable<Run>): AsyncGenerator<Run> {
  yield* edits;
}

/**
 * A new map with the edits, which ascend, laid over the old. It can be read once `store.nodes` is flushed.
 * Zeroes are left unmapped, except in a map that will itself be laid over another.
 */
export async function editMap(
  store: MapStore,
  root: MapRoot,
  edits: AsyncIterable<Run> | Iterable<Run>,
  options: { readonly keepsZeroes?: boolean } = {},
): Promise<MapRoot> {
  const iterator = iterate(edits);
  try {
    return await new MapEdit(store, iterator, options.keepsZeroes ?? false).rewrite(root, ROOT_LEVEL, 0);
  } finally {
    await iterator.return(undefined);
  }
}
