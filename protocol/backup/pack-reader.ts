import { ReadCache } from "../filesystems/read-cache.js";
import type { ObjectStorage } from "../storage/object-storage.js";
import { BLOCK_BYTES, blockStart, CHUNK_SLOTS, countBits, decodeChunk } from "./chunk.js";
import { DamagedObjectError } from "./errors.js";
import { decodeNode, type Run } from "./map-node.js";
import { type Address, listPacks, missingPack, type PackTable, type PlacedChunk, readTable } from "./pack.js";

const CACHED_CHUNK_BYTES = 64 * 2 ** 20;
const CACHED_TABLE_ENTRIES = 200_000;
const CACHED_RUNS = 200_000;
const ATTEMPTS = 3;

interface PlainChunk {
  readonly key: string;
  readonly mask: number;
  readonly plain: Buffer;
}

/** The object was there when its table was read: a prune has since replaced or removed it. */
class PackMoved extends Error {}

/** Checked blocks and map nodes by address, through bounded caches. */
export class PackReader {
  private readonly tables = new ReadCache<string, PackTable>(
    CACHED_TABLE_ENTRIES,
    ({ chunks }) => chunks.size + 4,
  );
  private readonly chunks = new ReadCache<string, PlainChunk>(
    CACHED_CHUNK_BYTES,
    ({ plain }) => plain.length + 512,
  );
  private readonly nodes = new ReadCache<string, readonly Run[]>(CACHED_RUNS, (runs) => runs.length + 4);

  constructor(private readonly storage: ObjectStorage) {}

  readNode({ pack, slot }: Address, level: number): Promise<readonly Run[]> {
    return this.nodes.get(`${pack}/${slot}/${level}`, () =>
      this.withTable(pack, async (table) => {
        const chunk = this.placed(table, slot / CHUNK_SLOTS);
        const stored = await this.fetch(table, chunk, chunk);
        return decodeNode(table.key, await decodeChunk(table.key, chunk, stored), level);
      }),
    );
  }

  /** Fills `target` from consecutive slots, starting `skipBytes` into the first. */
  async readBlocks({ pack, slot }: Address, skipBytes: number, target: Buffer): Promise<void> {
    const slotCount = Math.ceil((skipBytes + target.length) / BLOCK_BYTES);
    const first = Math.floor(slot / CHUNK_SLOTS);
    const last = Math.floor((slot + slotCount - 1) / CHUNK_SLOTS);
    const chunks = await this.withTable(pack, (table) => this.readChunks(pack, table, first, last));
    for (let index = slot, done = 0; done < target.length; index++) {
      const { key, mask, plain } = chunks[Math.floor(index / CHUNK_SLOTS) - first]!;
      if (!(mask & (1 << (index % CHUNK_SLOTS))) || plain.length !== countBits(mask) * BLOCK_BYTES) {
        throw new DamagedObjectError(key, `lacks slot ${index}`);
      }
      const start = blockStart(mask, index % CHUNK_SLOTS);
      done += plain.copy(target, done, start + (index === slot ? skipBytes : 0), start + BLOCK_BYTES);
    }
  }

  /** One ranged read serves every chunk from the first that is not cached. */
  private readChunks(pack: string, table: PackTable, first: number, last: number): Promise<PlainChunk[]> {
    const placed = Array.from({ length: last - first + 1 }, (_, index) => this.placed(table, first + index));
    let span: { offsetBytes: number; bytes: Promise<Buffer> } | undefined;
    const read = async (chunk: PlacedChunk): Promise<PlainChunk> => {
      span ??= { offsetBytes: chunk.offsetBytes, bytes: this.fetch(table, chunk, placed.at(-1)!) };
      const start = chunk.offsetBytes - span.offsetBytes;
      const bytes = await span.bytes;
      const stored = bytes.subarray(start, start + chunk.storedBytes);
      const plain = await decodeChunk(table.key, chunk, stored);
      // A cached slice would keep the whole span in memory.
      const isSlice = plain === stored && stored.length < bytes.length;
      return { key: table.key, mask: chunk.mask, plain: isSlice ? Buffer.from(plain) : plain };
    };
    return Promise.all(placed.map((chunk) => this.chunks.get(`${pack}/${chunk.number}`, () => read(chunk))));
  }

  private placed(table: PackTable, number: number): PlacedChunk {
    const chunk = table.chunks.get(number);
    if (!chunk) throw new DamagedObjectError(table.key, `lacks chunk ${number}`);
    return chunk;
  }

  private async fetch(table: PackTable, { offsetBytes }: PlacedChunk, last: PlacedChunk): Promise<Buffer> {
    const lengthBytes = last.offsetBytes + last.storedBytes - offsetBytes;
    const bytes = await this.storage.get(table.key, { offsetBytes, lengthBytes });
    if (!bytes) throw new PackMoved();
    return bytes;
  }

  private async withTable<T>(pack: string, work: (table: PackTable) => Promise<T>): Promise<T> {
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      try {
        return await work(await this.tables.get(pack, () => this.findTable(pack)));
      } catch (error) {
        if (!(error instanceof PackMoved)) throw error;
        this.tables.forget(pack);
      }
    }
    throw missingPack(pack);
  }

  private async findTable(pack: string): Promise<PackTable> {
    let table = await readTable(this.storage, { pack, generation: 0 });
    if (table) return table;
    for await (const [newest] of listPacks(this.storage, pack))
      table = await readTable(this.storage, newest!);
    if (!table) throw new PackMoved();
    return table;
  }
}
