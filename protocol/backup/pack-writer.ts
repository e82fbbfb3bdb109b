import { randomBytes } from "node:crypto";
import { RetrolunError } from "../errors.js";
import type { ObjectStorage } from "../storage/object-storage.js";
import { BLOCK_BYTES, CHUNK_BYTES, CHUNK_SLOTS, type Chunk, encodeChunk } from "./chunk.js";
import { type Address, encodePack, MAX_PACK_CHUNKS, PACK_ID_BYTES, packKey } from "./pack.js";
import { awaitedLater } from "./pipeline.js";

const TARGET_PACK_BYTES = 8 * 2 ** 20;
const MAX_COMPRESSING = 16;
const MAX_UPLOADING = 2;

interface OpenPack {
  readonly pack: string;
  readonly chunks: Promise<Chunk>[];
  /** Of the chunks that are already compressed. */
  storedBytes: number;
}

/** Gives out addresses at once, and compresses and stores in the background. Takes blocks or nodes, not both. */
export class PackWriter {
  storedBytes = 0;

  private open: OpenPack | undefined;
  private filling = Buffer.alloc(0);
  private filledSlots = 0;
  private readonly compressing: Promise<unknown>[] = [];
  private readonly uploading: Promise<void>[] = [];
  private readonly keys = new Set<string>();

  constructor(private readonly storage: ObjectStorage) {}

  /** Copies the block. */
  addBlock(block: Buffer): Address {
    if (this.filledSlots === 0) this.filling = Buffer.allocUnsafe(CHUNK_BYTES);
    const address = this.nextAddress();
    block.copy(this.filling, this.filledSlots++ * BLOCK_BYTES);
    if (this.filledSlots === CHUNK_SLOTS) this.closeChunk();
    return address;
  }

  addNode(node: Buffer): Address {
    const address = this.nextAddress();
    this.addChunk(1, node);
    return address;
  }

  /** Call between additions, to bound the work under way and to learn of its failures. */
  async pace(): Promise<void> {
    while (this.compressing.length > MAX_COMPRESSING) await this.compressing.shift();
    while (this.uploading.length > MAX_UPLOADING) await this.uploading.shift();
  }

  /** Makes every address given out so far durable and readable. */
  async flush(): Promise<void> {
    this.closeChunk();
    this.closePack();
    while (this.uploading.length > 0) await this.uploading.shift();
    this.compressing.length = 0;
  }

  /** Removes what was stored. Whatever cannot be removed now is left to prune. */
  async discard(): Promise<void> {
    await Promise.allSettled(this.uploading);
    for (const key of this.keys) await this.storage.delete(key).catch(() => undefined);
  }

  private nextAddress(): Address {
    const { open } = this;
    const isFull = open && (open.chunks.length === MAX_PACK_CHUNKS || open.storedBytes >= TARGET_PACK_BYTES);
    if (isFull && this.filledSlots === 0) this.closePack();
    this.open ??= { pack: randomBytes(PACK_ID_BYTES).toString("hex"), chunks: [], storedBytes: 0 };
    return { pack: this.open.pack, slot: this.open.chunks.length * CHUNK_SLOTS + this.filledSlots };
  }

  private closeChunk(): void {
    if (this.filledSlots === 0) return;
    this.addChunk(2 ** this.filledSlots - 1, this.filling.subarray(0, this.filledSlots * BLOCK_BYTES));
    this.filledSlots = 0;
  }

  private addChunk(mask: number, plain: Buffer): void {
    const open = this.open!;
    const encoding = encodeChunk(open.chunks.length, mask, plain).then((chunk) => {
      open.storedBytes += chunk.storedBytes;
      return chunk;
    });
    open.chunks.push(encoding);
    this.compressing.push(awaitedLater(encoding));
  }

  private closePack(): void {
    if (this.open) this.uploading.push(awaitedLater(this.upload(this.open)));
    this.open = undefined;
  }

  private async upload({ pack, chunks }: OpenPack): Promise<void> {
    const name = { pack, generation: 0 };
    const key = packKey(name);
    const bytes = encodePack(name, await Promise.all(chunks));
    if (!(await this.storage.putIfAbsent(key, bytes))) {
      throw new RetrolunError("OBJECT_EXISTS", `${key} is already in the repository; run the backup again`);
    }
    this.keys.add(key);
    this.storedBytes += bytes.length;
  }
}
