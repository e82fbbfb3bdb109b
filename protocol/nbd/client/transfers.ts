import type { ZeroOptions } from "../../block-device.js";
import { DeviceError } from "../../errors.js";
import { Command, CommandFlag, ExportFlag } from "../constants.js";
import { clipExtents, type StatusExtent } from "../status.js";
import type { Terms } from "./negotiation.js";
import { Exchange } from "./replies.js";
import type { Session } from "./session.js";

/** Servers allocate for the whole request, and larger ones are no faster. */
const MAX_TRANSFER_BYTES = 4 * 2 ** 20;
/** Some servers treat the 32-bit length as signed. */
const MAX_COMPACT_EFFECT_BYTES = 2 ** 30;
const PARALLEL_PIECES = 8;

/** Carries out operations of any size and alignment with the requests that the server allows. */
export class Transfers {
  private readonly transferBytes: number;
  private readonly effectBytes: number;
  private zeroes: Buffer | undefined;

  constructor(
    private readonly session: Session,
    private readonly terms: Terms,
  ) {
    this.transferBytes = this.roundDown(Math.min(terms.maxPayloadBytes, MAX_TRANSFER_BYTES));
    this.effectBytes = terms.dialect === "extended" ? Number.POSITIVE_INFINITY : MAX_COMPACT_EFFECT_BYTES;
  }

  roundDown(offsetBytes: number): number {
    return offsetBytes - (offsetBytes % this.terms.minBlockBytes);
  }

  /** Stops at the end of the export, which a server may have put inside a block. */
  roundUp(offsetBytes: number): number {
    const { minBlockBytes, sizeBytes } = this.terms;
    return Math.min(sizeBytes, Math.ceil(offsetBytes / minBlockBytes) * minBlockBytes);
  }

  async read(offsetBytes: number, target: Buffer): Promise<void> {
    const start = this.roundDown(offsetBytes);
    const lengthBytes = this.roundUp(offsetBytes + target.length) - start;
    if (lengthBytes === target.length) return this.transfer(Command.READ, start, target);
    const blocks = Buffer.allocUnsafe(lengthBytes);
    await this.transfer(Command.READ, start, blocks);
    blocks.copy(target, 0, offsetBytes - start);
  }

  write(offsetBytes: number, data: Buffer): Promise<void> {
    const part = (from: number, to: number): Buffer => data.subarray(from - offsetBytes, to - offsetBytes);
    const whole = (from: number, to: number): Promise<void> =>
      this.transfer(Command.WRITE, from, part(from, to));
    return this.change(offsetBytes, data.length, whole, part);
  }

  async zero(offsetBytes: number, lengthBytes: number, { noHole, fast }: ZeroOptions): Promise<void> {
    const { flags } = this.terms;
    const native = (flags & ExportFlag.SEND_WRITE_ZEROES) !== 0;
    // A refusal must change nothing, which only a single request can promise.
    const single = lengthBytes <= this.effectBytes;
    if (fast && !(native && single && flags & ExportFlag.SEND_FAST_ZERO)) {
      throw new DeviceError("ENOTSUP", "the NBD server cannot promise to zero this quickly");
    }
    const commandFlags = (noHole ? CommandFlag.NO_HOLE : 0) | (fast ? CommandFlag.FAST_ZERO : 0);
    const request = (at: number, length: number): Exchange => {
      if (native) return new Exchange(Command.WRITE_ZEROES, commandFlags, at, length);
      this.zeroes ??= Buffer.alloc(this.transferBytes);
      return new Exchange(Command.WRITE, 0, at, length, this.zeroes.subarray(0, length));
    };
    const whole = (from: number, to: number): Promise<void> =>
      this.inPieces(from, to, native ? this.effectBytes : this.transferBytes, request);
    return this.change(offsetBytes, lengthBytes, whole, (from, to) => Buffer.alloc(to - from));
  }

  async flush(): Promise<void> {
    if (this.session.failure) throw this.session.failure;
    if (this.terms.flags & ExportFlag.SEND_FLUSH)
      await this.session.send(new Exchange(Command.FLUSH, 0, 0, 0));
  }

  async status(contextId: number, offsetBytes: number, lengthBytes: number): Promise<StatusExtent[]> {
    const start = this.roundDown(offsetBytes);
    const askedBytes = Math.min(this.roundUp(offsetBytes + lengthBytes) - start, this.effectBytes);
    const { status } = await this.session.send(new Exchange(Command.BLOCK_STATUS, 0, start, askedBytes));
    const extents = status!.get(contextId)!;
    const first = extents[0]!;
    extents[0] = { lengthBytes: first.lengthBytes - (offsetBytes - start), flags: first.flags };
    if (extents[0].lengthBytes <= 0) throw new DeviceError("EIO", "the NBD server sent an unaligned extent");
    return clipExtents(extents, lengthBytes);
  }

  /** Changes the whole blocks of a range, and then reads, patches and rewrites the blocks at its edges. */
  private async change(
    start: number,
    lengthBytes: number,
    whole: (from: number, to: number) => Promise<void>,
    part: (from: number, to: number) => Buffer,
  ): Promise<void> {
    const end = start + lengthBytes;
    const wholeFrom = Math.min(end, this.roundUp(start));
    const wholeTo = Math.max(wholeFrom, this.roundDown(end));
    if (wholeFrom < wholeTo) await whole(wholeFrom, wholeTo);
    if (start < wholeFrom) await this.patch(start, part(start, wholeFrom));
    if (wholeTo < end) await this.patch(wholeTo, part(wholeTo, end));
  }

  private async patch(offsetBytes: number, data: Buffer): Promise<void> {
    const start = this.roundDown(offsetBytes);
    const block = Buffer.allocUnsafe(this.roundUp(start + 1) - start);
    await this.transfer(Command.READ, start, block);
    data.copy(block, offsetBytes - start);
    await this.transfer(Command.WRITE, start, block);
  }

  private transfer(type: number, start: number, data: Buffer): Promise<void> {
    const request = (at: number, length: number): Exchange =>
      new Exchange(type, 0, at, length, data.subarray(at - start, at - start + length));
    return this.inPieces(start, start + data.length, this.transferBytes, request);
  }

  /** Even after a failure it returns only when no piece is in flight, since the caller then reuses its buffer. */
  private async inPieces(
    start: number,
    end: number,
    pieceBytes: number,
    request: (offsetBytes: number, lengthBytes: number) => Exchange,
  ): Promise<void> {
    let position = start;
    let failure: unknown;
    const work = async (): Promise<void> => {
      while (position < end && !failure) {
        const exchange = request(position, Math.min(pieceBytes, end - position));
        position += exchange.lengthBytes;
        await this.session.send(exchange).catch((error) => {
          failure ??= error;
        });
      }
    };
    const workers: Promise<void>[] = [];
    while (position < end && workers.length < PARALLEL_PIECES) workers.push(work());
    await Promise.all(workers);
    if (failure) throw failure;
  }
}
