import type { CopySource } from "../../protocol/copy.js";
import { RetrolunError } from "../../protocol/errors.js";
import {
  type ExportLayer,
  type ExportOptions,
  type ExportResult,
  exportChain,
} from "../../protocol/images/export.js";
import { MAX_CHAIN_IMAGES } from "../../protocol/images/limits.js";
import type { NbdClient } from "../../protocol/nbd/index.js";
import type { HeldSource, Job } from "./job.js";

/** The snapshots before a point, oldest first. */
async function snapshotsBefore(job: Job, top: HeldSource): Promise<string[]> {
  const { snapshots } = await job.client.call("snapshot.list", { name: top.name });
  const own = snapshots.findIndex(({ name }) => name === top.snapshot?.name);
  const lower =
    own >= 0 ? snapshots.slice(0, own) : snapshots.filter(({ seq }) => seq <= (top.seq ?? Infinity));
  if (lower.length < MAX_CHAIN_IMAGES) return lower.map(({ snapshot }) => snapshot);
  const message = `a chain has at most ${MAX_CHAIN_IMAGES} images; delete some snapshots, or leave out --chain`;
  throw new RetrolunError("IMAGE_LIMIT", message);
}

/** Layers are read one after another, so they take turns at one connection. */
function connectedInTurn(job: Job, sources: readonly HeldSource[]): CopySource[] {
  let current: { source: HeldSource; connection: Promise<NbdClient> } | undefined;
  function connect(source: HeldSource): Promise<NbdClient> {
    if (current?.source !== source) {
      job.disconnect();
      current = { source, connection: job.connect(source) };
    }
    return current.connection;
  }
  return sources.map((source) => ({
    sizeBytes: source.size,
    read: async (offsetBytes, target) => (await connect(source)).read(offsetBytes, target),
    extents: async (offsetBytes, lengthBytes) => (await connect(source)).extents(offsetBytes, lengthBytes),
  }));
}

export async function exportPoint(
  job: Job,
  point: string,
  path: string,
  { chain, ...options }: ExportOptions & { chain?: boolean },
): Promise<ExportResult> {
  const top = (await job.hold([point]))[0]!;
  const sources: HeldSource[] = [];
  for (const snapshot of chain ? await snapshotsBefore(job, top) : [])
    sources.push(...(await job.hold([snapshot])));
  sources.push(top);
  const devices = connectedInTurn(job, sources);
  const layers = sources.map(
    (source, index): ExportLayer => ({
      name: source === top ? top.name : source.snapshot!.name,
      device: devices[index]!,
      changes: index > 0 && source.seq !== undefined ? job.changes(sources[index - 1]!, source) : undefined,
    }),
  );
  return exportChain(layers, path, {
    ...options,
    signal: job.watch.signal,
    onProgress: ({ positionBytes }, index) =>
      job.watch.progress(layers[index]!.name, positionBytes, sources[index]!.size),
  });
}
