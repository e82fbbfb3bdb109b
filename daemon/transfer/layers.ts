import { randomBytes } from "node:crypto";
import type { SnapshotInfo } from "../../providers/journal/index.js";

export interface Layer {
  readonly id: string;
  parent: string | null;
  /** Absent for the live layer. */
  snapshot?: Pick<SnapshotInfo, "name" | "setId" | "seq">;
}

export interface LunState {
  /** Oldest first. */
  readonly snapshots: readonly SnapshotInfo[];
  readonly live: boolean;
  /** The point that it has just been reverted to. */
  readonly revertedToSeq?: number;
}

const keyOf = ({ name, setId }: { name: string; setId: string }): string => `${name}/${setId}`;
const seqOf = ({ snapshot }: Layer): number => snapshot?.seq ?? Number.MAX_SAFE_INTEGER;

function newLayer(parent: string | null): Layer {
  return { id: randomBytes(8).toString("hex"), parent };
}

/** The layers as a hypervisor's redo logs would be after these changes, oldest first. Ids stay with their layers. */
export function followLayers(
  before: readonly Layer[],
  { snapshots, live, revertedToSeq }: LunState,
): Layer[] {
  const layers = before.map((layer) => ({ ...layer })).sort((one, other) => seqOf(one) - seqOf(other));
  if (layers.at(-1)?.snapshot || layers.length === 0) layers.push(newLayer(layers.at(-1)?.id ?? null));
  /** The place of the layer that took the writes after this record. */
  const after = (seq: number): number => layers.findLastIndex((layer) => seqOf(layer) <= seq) + 1;

  const known = new Set(layers.flatMap(({ snapshot }) => (snapshot ? [keyOf(snapshot)] : [])));
  for (const { name, setId, seq } of snapshots.filter((snapshot) => !known.has(keyOf(snapshot)))) {
    const index = after(seq);
    const holder = layers[index]!;
    if (holder.snapshot) {
      const inserted = { ...newLayer(holder.parent), snapshot: { name, setId, seq } };
      holder.parent = inserted.id;
      layers.splice(index, 0, inserted);
    } else {
      holder.snapshot = { name, setId, seq };
      layers.push(newLayer(holder.id));
    }
  }
  if (revertedToSeq !== undefined) {
    const exact = layers.findLast((layer) => seqOf(layer) === revertedToSeq);
    layers.at(-1)!.parent = exact?.id ?? layers[after(revertedToSeq)]!.parent;
  }

  const present = new Set(snapshots.map(keyOf));
  // By id, the nearest layer at or below it that stays.
  const heirs = new Map<string | null, string | null>();
  const kept: Layer[] = [];
  for (const layer of layers) {
    // A parent whose descriptor was lost is replaced by the layer before.
    const isLost = layer.parent !== null && !heirs.has(layer.parent);
    const parent = isLost ? (kept.at(-1)?.id ?? null) : (heirs.get(layer.parent) ?? null);
    const stays = layer.snapshot ? present.has(keyOf(layer.snapshot)) : live;
    heirs.set(layer.id, stays ? layer.id : parent);
    if (stays) kept.push({ ...layer, parent });
  }
  return kept;
}
