import type { Completion } from "../../block-device.js";
import { CommandFlag } from "../constants.js";
import { type Account, type Block, SMALL_BLOCK_BYTES } from "./buffers.js";
import { endTiming } from "./latency.js";
import type { Output } from "./output.js";
import type { Replies } from "./replies.js";
import { OUT_OF_RANGE, type Request } from "./request.js";
import type { NbdCounters, NbdExport } from "./types.js";

/**
 * Where the dialect allows, a long read goes out in pieces, each sent while it is still in the processor's cache.
 * Smaller pieces are slower, but their blocks are never waited for.
 */
const PIECE_BYTES = 2 ** 20;
const SMALL_PIECE_BYTES = 128 * 1024;

/** What reads need of their connection. */
export interface ReadHost {
  readonly counters: NbdCounters;
  /** Keeps the export open until `settled`. */
  began(): void;
  settled(urgent: boolean): void;
  deviceFailed(request: Request, error: unknown): void;
}

interface Read {
  readonly request: Request;
  startedBytes: number;
  piecesUnderWay: number;
  failure: { error: unknown } | undefined;
}

/** Reads from the device straight into reply buffers, behind the room for their headers. */
export class Reads {
  private current: Read | undefined;

  constructor(
    private readonly target: NbdExport,
    private readonly account: Account,
    private readonly output: Output,
    private readonly replies: Replies,
    private readonly host: ReadHost,
  ) {}

  /** A read has pieces left to start. No other request may be taken until they have been. */
  get unfinished(): boolean {
    return this.current !== undefined;
  }

  begin(request: Request): void {
    this.current = { request, startedBytes: 0, piecesUnderWay: 0, failure: undefined };
  }

  /** Starts the next piece and returns its size, or 0 if it has to wait for a block. */
  step(): number {
    const { output, replies } = this;
    const read = this.current!;
    const { request } = read;
    const whole = replies.dialect === "simple" || (request.flags & CommandFlag.DF) !== 0;
    const remainingBytes = request.lengthBytes - read.startedBytes;
    const lengthBytes = whole ? remainingBytes : this.pieceBytes(remainingBytes);
    const offsetBytes = request.offsetBytes + read.startedBytes;
    const roomBytes = replies.readHeaderBytes + lengthBytes;
    const gathered = roomBytes <= SMALL_BLOCK_BYTES;
    const block = gathered ? output.reserve(roomBytes) : this.account.acquire(roomBytes);
    if (!block) return 0;
    const start = gathered ? output.position : 0;
    read.startedBytes += lengthBytes;
    if (lengthBytes === remainingBytes) this.current = undefined;

    let completion: Completion;
    try {
      const { device } = this.target;
      // The device may have shrunk while this piece waited for its turn.
      if (offsetBytes + lengthBytes > device.sizeBytes) throw OUT_OF_RANGE;
      completion = device.read(
        offsetBytes,
        block.bytes.subarray(start + replies.readHeaderBytes, start + roomBytes),
      );
    } catch (error) {
      this.fail(read, error);
    }
    if (completion) {
      if (gathered) output.setAside(roomBytes);
      this.sendLater(completion, read, block, start, offsetBytes, lengthBytes);
    } else if (!gathered) this.send(read, block, start, offsetBytes, lengthBytes);
    else if (read.failure) this.answerFailure(read);
    else output.commit(this.frame(read, block, start, offsetBytes, lengthBytes));
    return lengthBytes;
  }

  private pieceBytes(remainingBytes: number): number {
    const bytes = Math.min(remainingBytes, PIECE_BYTES);
    return this.account.canAcquire(this.replies.readHeaderBytes + bytes) ? bytes : SMALL_PIECE_BYTES;
  }

  private sendLater(
    completion: Promise<void>,
    read: Read,
    block: Block,
    start: number,
    offsetBytes: number,
    lengthBytes: number,
  ): void {
    read.piecesUnderWay++;
    this.host.began();
    const finish = (): void => {
      read.piecesUnderWay--;
      this.send(read, block, start, offsetBytes, lengthBytes);
      this.host.settled(false);
    };
    completion.then(finish, (error) => {
      this.fail(read, error);
      finish();
    });
  }

  private send(read: Read, block: Block, start: number, offsetBytes: number, lengthBytes: number): void {
    if (read.failure) {
      block.release();
      this.answerFailure(read);
    } else this.output.enqueue(block, start, this.frame(read, block, start, offsetBytes, lengthBytes));
  }

  private frame(read: Read, block: Block, start: number, offsetBytes: number, lengthBytes: number): number {
    const last = read.piecesUnderWay === 0 && read !== this.current;
    this.host.counters.bytesRead += lengthBytes;
    if (last && read.request.timing) endTiming(read.request.timing);
    return this.replies.frameRead(block, start, read.request, offsetBytes, lengthBytes, last);
  }

  private fail(read: Read, error: unknown): void {
    read.failure ??= { error };
    if (read === this.current) this.current = undefined;
  }

  /** The error ends the reply, so it waits for the other pieces. */
  private answerFailure({ request, piecesUnderWay, failure }: Read): void {
    if (piecesUnderWay === 0) this.host.deviceFailed(request, failure!.error);
  }
}
