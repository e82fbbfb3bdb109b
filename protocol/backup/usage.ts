import { CHUNK_SLOTS } from "./chunk.js";
import { type DamagedObjectError, onlyDamage } from "./errors.js";
import type { Manifest } from "./manifest.js";
import { type MapRoot, ROOT_LEVEL, ZEROES } from "./map-node.js";
import type { Address } from "./pack.js";
import type { PackReader } from "./pack-reader.js";
import { pipelined } from "./pipeline.js";

const PARALLEL_LEAVES = 8;

/** Which slots of which packs some backups need: one bit for each block and map node. */
export class Usage {
  /** By pack, a mask for each chunk. */
  readonly packs = new Map<string, Uint16Array>();
  /** Map nodes that could not be read. What lies below them is not counted. */
  readonly damage = new Map<string, DamagedObjectError>();

  constructor(
    private readonly reader: PackReader,
    private readonly signal: AbortSignal | undefined,
  ) {}

  async add({ members }: Manifest): Promise<void> {
    for (const { map, appended, contents } of members) {
      for (const root of [map, appended?.map, contents?.map]) await this.addNode(root ?? null, ROOT_LEVEL);
    }
  }

  mask(pack: string, chunk: number): number {
    return this.packs.get(pack)?.[chunk] ?? 0;
  }

  private async addNode(node: MapRoot, level: number): Promise<void> {
    if (!node || this.mask(node.pack, node.slot / CHUNK_SLOTS) !== 0) return;
    this.signal?.throwIfAborted();
    this.mark(node, 1);
    const runs = await this.reader.readNode(node, level).catch((thrown: unknown) => {
      const error = onlyDamage(thrown);
      this.damage.set(error.object, error);
      return [];
    });
    if (level === 0) {
      for (const run of runs) if (run.pack !== ZEROES) this.mark(run, run.count);
      return;
    }
    const limit = level === 1 ? PARALLEL_LEAVES : 1;
    for await (const _ of pipelined(runs, limit, (child) => this.addNode(child, level - 1)));
  }

  private mark({ pack, slot }: Address, count: number): void {
    const end = slot + count;
    let masks = this.packs.get(pack);
    if (!masks || masks.length * CHUNK_SLOTS < end) {
      const larger = new Uint16Array(2 ** Math.ceil(Math.log2(Math.ceil(end / CHUNK_SLOTS))));
      larger.set(masks ?? []);
      masks = larger;
      this.packs.set(pack, masks);
    }
    for (let at = slot; at < end; ) {
      const bits = Math.min(CHUNK_SLOTS - (at % CHUNK_SLOTS), end - at);
      masks[Math.floor(at / CHUNK_SLOTS)]! |= ((1 << bits) - 1) << (at % CHUNK_SLOTS);
      at += bits;
    }
  }
}
