import type { Socket } from "node:net";
import type { Wire } from "../wire.js";
import { type Account, type Block, SMALL_BLOCK_BYTES } from "./buffers.js";

/** One socket write takes no more, so that the progress of a slow reader shows. */
const MAX_WRITE_BYTES = 2 ** 20 + 4096;
const NOTHING = Buffer.alloc(0);

interface Slice {
  readonly block: Block;
  start: number;
  readonly end: number;
}

/**
 * Gathers replies in one block, to send many in one socket write. Only bytes that were committed or queued
 * are ever sent, so what a pooled block held before stays private.
 */
export class Output {
  /** Replies that the system has not taken yet. */
  unsentBytes = 0;
  /** Since when the socket has been unable to finish the current write. */
  stalledSinceMs: number | undefined;
  /** Where the next reply goes in the block that `reserve` returned. */
  position = 0;

  private readonly socket: Socket;
  private block: Block | undefined;
  private gatheredFrom = 0;
  private readonly queue: Slice[] = [];
  private readonly writing: Block[] = [];
  private writingBytes = 0;
  private callbacksDue = 0;

  constructor(
    private readonly wire: Wire,
    private readonly account: Account,
    private readonly onDrain: () => void,
  ) {
    this.socket = wire.socket;
  }

  /** A block with room for `bytes` at `position`. */
  reserve(bytes: number): Block {
    if (this.block && this.position + bytes <= this.block.bytes.length) return this.block;
    this.closeSlice();
    this.block?.release();
    this.block = this.account.take(SMALL_BLOCK_BYTES);
    this.position = this.gatheredFrom = 0;
    return this.block;
  }

  /** The reserved bytes up to `end` are ready to be sent. */
  commit(end: number): void {
    this.unsentBytes += end - this.position;
    this.position = end;
  }

  /** Leaves reserved bytes out for now. The caller becomes a user of the block, and may `enqueue` them later. */
  setAside(bytes: number): void {
    this.closeSlice();
    this.block!.retain();
    this.gatheredFrom = this.position += bytes;
  }

  /** Sends part of a block after everything so far, and then releases the block. */
  enqueue(block: Block, start: number, end: number): void {
    this.closeSlice();
    this.queue.push({ block, start, end });
    this.unsentBytes += end - start;
  }

  flush(): void {
    if (this.queue.length === 0 && this.position > this.gatheredFrom) {
      const sentBytes = this.wire.tryWrite(this.block!.bytes, this.gatheredFrom, this.position);
      this.gatheredFrom += sentBytes;
      this.unsentBytes -= sentBytes;
    }
    while (this.stalledSinceMs === undefined && this.unsentBytes > 0 && this.socket.writable) {
      this.closeSlice();
      this.writeQueued();
      // Usually the system takes everything at once, and the blocks are free again while still in the cache.
      if (this.socket.writableLength === 0) this.releaseWritten();
      else this.stalledSinceMs = performance.now();
    }
    if (this.block?.users === 1 && this.position === this.gatheredFrom) {
      this.block.release();
      this.block = undefined;
    }
  }

  /** An empty write fails if the client is gone, even while its last requests lie unread. */
  probe(): void {
    if (this.stalledSinceMs === undefined && this.socket.writable) this.socket.write(NOTHING);
  }

  /** Only once the socket is destroyed. */
  discard(): void {
    this.releaseWritten();
    for (const { block } of this.queue.splice(0)) block.release();
    this.block?.release();
    this.block = undefined;
    this.unsentBytes = this.position = this.gatheredFrom = 0;
  }

  private closeSlice(): void {
    if (this.position === this.gatheredFrom) return;
    this.queue.push({ block: this.block!.retain(), start: this.gatheredFrom, end: this.position });
    this.gatheredFrom = this.position;
  }

  private writeQueued(): void {
    const { queue, socket } = this;
    const several = queue.length > 1;
    if (several) socket.cork();
    while (queue.length > 0 && this.writingBytes < MAX_WRITE_BYTES) {
      const slice = queue[0]!;
      const { block, start } = slice;
      const end = Math.min(slice.end, start + MAX_WRITE_BYTES - this.writingBytes);
      if (end === slice.end) queue.shift();
      else block.retain();
      slice.start = end;
      this.writing.push(block);
      this.writingBytes += end - start;
      this.callbacksDue++;
      socket.write(block.bytes.subarray(start, end), this.onWritten);
    }
    if (several) socket.uncork();
  }

  private readonly onWritten = (): void => {
    if (--this.callbacksDue > 0 || this.stalledSinceMs === undefined) return;
    this.releaseWritten();
    this.flush();
    this.onDrain();
  };

  private releaseWritten(): void {
    while (this.writing.length > 0) this.writing.pop()!.release();
    this.unsentBytes -= this.writingBytes;
    this.writingBytes = 0;
    this.stalledSinceMs = undefined;
  }
}
