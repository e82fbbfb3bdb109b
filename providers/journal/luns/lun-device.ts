import type { BlockDevice, Completion, Extent, ZeroOptions } from "../../../protocol/block-device.js";
import { DeviceError } from "../../../protocol/errors.js";
import { ignore, settle, Turns } from "../../../protocol/tasks.js";
import { ZERO_BLOCK } from "../log/checksum.js";
import type { Log } from "../log/log.js";
import { LogRecord, MAX_RECORD_BLOCKS, RecordType, ZeroFlag } from "../log/record.js";
import { BLOCK_BYTES } from "../log/segment.js";
import { checkRange, type MapReader } from "../map/map-reader.js";
import type { Moment } from "../types.js";
import type { Lun } from "./lun.js";

const MAX_WRITE_BYTES = (MAX_RECORD_BLOCKS - 1) * BLOCK_BYTES;

export interface DeviceHost {
  readonly log: Log;
  readonly reader: MapReader;
  /** Whether the record may be appended now. After waiting for the result, ask again. */
  admit(record: LogRecord): Completion;
  flushToBucket(): Promise<void>;
}

/** A change that is ready to append, with its blocks. */
type Planned = readonly [record: LogRecord, data?: Buffer];

/**
 * A live LUN. Each change is one record, appended and applied to the map in one turn. A change that must
 * wait (for a page, for the old content of a part of a block, for room) holds up those behind it, so
 * changes take effect in the order of the calls and none can undo another's part of a block.
 */
export class LunDevice implements BlockDevice {
  readonly waiting = new Turns();

  constructor(
    private readonly lun: Lun,
    private readonly host: DeviceHost,
  ) {}

  get sizeBytes(): number {
    return this.lun.info.sizeBytes;
  }

  read(offsetBytes: number, target: Buffer): Completion {
    this.check(offsetBytes, target.length);
    return this.host.reader.read(this.lun.tree.root, offsetBytes, target, this.lun.pacer);
  }

  write(offsetBytes: number, data: Buffer): Completion {
    this.check(offsetBytes, data.length);
    if (data.length === 0) return undefined;
    if (data.length > MAX_WRITE_BYTES) return this.writeInParts(offsetBytes, data);
    if (this.waiting.count === 0 && offsetBytes % BLOCK_BYTES === 0 && data.length % BLOCK_BYTES === 0) {
      const record = new LogRecord(
        RecordType.write,
        this.lun.info.id,
        data.length / BLOCK_BYTES,
        offsetBytes / BLOCK_BYTES,
      );
      const obstacle = this.tryToAppend(record, data);
      if (!obstacle) return this.host.log.written();
      obstacle.catch(ignore);
    }
    return this.writeInTurn(offsetBytes, data);
  }

  zero(offsetBytes: number, lengthBytes: number, options?: ZeroOptions): Completion {
    this.check(offsetBytes, lengthBytes);
    if (lengthBytes === 0) return undefined;
    return this.inTurn(() => this.planZero(offsetBytes, lengthBytes, options?.noHole ?? false)).then(ignore);
  }

  trim(offsetBytes: number, lengthBytes: number): Completion {
    return this.zero(offsetBytes, lengthBytes);
  }

  flush(): Completion {
    return this.lun.info.flush === "remote" ? this.host.flushToBucket() : this.host.log.commits.flush();
  }

  async extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    this.check(offsetBytes, lengthBytes);
    return this.host.reader.extents(this.lun.tree.root, offsetBytes, lengthBytes);
  }

  async resize(sizeBytes: number): Promise<Moment> {
    const { seq, time } = await this.inTurn(() => this.planResize(sizeBytes));
    await this.host.log.commits.sync();
    return { seq, time };
  }

  private check(offsetBytes: number, lengthBytes: number): void {
    const { deleted, name, sizeBytes } = this.lun.info;
    if (deleted) throw new DeviceError("EIO", `LUN "${name}" is deleted`);
    checkRange(offsetBytes, lengthBytes, sizeBytes);
  }

  /** Returns what to wait for before trying again, if it could not. */
  private tryToAppend(record: LogRecord, data: Buffer | undefined): Completion {
    const { log } = this.host;
    log.stamp(record);
    const obstacle = this.host.admit(record) ?? this.lun.prepare(record);
    if (obstacle) return obstacle;
    log.append(record, data);
    this.lun.apply(record);
    return undefined;
  }

  private async inTurn(plan: () => Promise<Planned>): Promise<LogRecord> {
    let written: Completion;
    const appended = await this.waiting.run(async () => {
      const [record, data] = await plan();
      for (;;) {
        this.check(0, 0);
        const obstacle = this.tryToAppend(record, data);
        if (!obstacle) break;
        await obstacle;
      }
      // Not awaited here: the changes behind this one should join its batch.
      written = this.host.log.written();
      written?.catch(ignore);
      return record;
    });
    await written;
    return appended;
  }

  private writeInParts(offsetBytes: number, data: Buffer): Promise<void> {
    const parts: Promise<void>[] = [];
    for (let start = 0; start < data.length; start += MAX_WRITE_BYTES) {
      parts.push(this.writeInTurn(offsetBytes + start, data.subarray(start, start + MAX_WRITE_BYTES)));
    }
    return settle(parts);
  }

  private async writeInTurn(offsetBytes: number, data: Buffer): Promise<void> {
    // Waiting writes take their turns one by one, but their map pages can load side by side.
    if (this.waiting.count > 0) this.host.reader.prefetch(this.lun.tree.root, offsetBytes, this.lun.pacer);
    await this.inTurn(() => this.planWrite(offsetBytes, data));
  }

  private async planWrite(offsetBytes: number, data: Buffer): Promise<Planned> {
    this.check(offsetBytes, data.length);
    const firstBlock = Math.floor(offsetBytes / BLOCK_BYTES);
    const skippedBytes = offsetBytes % BLOCK_BYTES;
    const blockCount = Math.ceil((skippedBytes + data.length) / BLOCK_BYTES);
    const record = new LogRecord(RecordType.write, this.lun.info.id, blockCount, firstBlock);
    if (data.length === blockCount * BLOCK_BYTES) return [record, data];
    const blocks = Buffer.allocUnsafe(blockCount * BLOCK_BYTES);
    const endsInside = (skippedBytes + data.length) % BLOCK_BYTES !== 0;
    if (skippedBytes > 0) await this.readBlock(firstBlock, blocks.subarray(0, BLOCK_BYTES));
    if (endsInside && (blockCount > 1 || skippedBytes === 0)) {
      await this.readBlock(firstBlock + blockCount - 1, blocks.subarray(-BLOCK_BYTES));
    }
    data.copy(blocks, skippedBytes);
    return [record, blocks];
  }

  private async planZero(offsetBytes: number, lengthBytes: number, noHole: boolean): Promise<Planned> {
    this.check(offsetBytes, lengthBytes);
    const endBytes = offsetBytes + lengthBytes;
    let firstBlock = Math.floor(offsetBytes / BLOCK_BYTES);
    let endBlock = Math.ceil(endBytes / BLOCK_BYTES);
    const before = await this.remainderOf(firstBlock, offsetBytes, endBytes);
    const after =
      endBlock - 1 > firstBlock ? await this.remainderOf(endBlock - 1, offsetBytes, endBytes) : undefined;
    if (before) firstBlock++;
    if (after) endBlock--;
    const flags =
      (before ? ZeroFlag.blockBefore : 0) |
      (after ? ZeroFlag.blockAfter : 0) |
      (noHole ? ZeroFlag.allocated : 0);
    const edges = [before, after].filter((edge) => edge !== undefined);
    const record = new LogRecord(
      RecordType.zero,
      this.lun.info.id,
      edges.length,
      firstBlock,
      endBlock - firstBlock,
      flags,
    );
    return [record, Buffer.concat(edges)];
  }

  /** Bytes past the end are always zeroes, so that growing needs no work. */
  private async planResize(sizeBytes: number): Promise<Planned> {
    const wholeBlocks = Math.floor(sizeBytes / BLOCK_BYTES);
    const oddBytes = sizeBytes % BLOCK_BYTES;
    const cutsBlock = oddBytes > 0 && sizeBytes < this.sizeBytes;
    const old = Buffer.allocUnsafe(BLOCK_BYTES);
    if (cutsBlock) await this.readBlock(wholeBlocks, old);
    const last = cutsBlock && !old.equals(ZERO_BLOCK) ? old.fill(0, oddBytes) : undefined;
    return [new LogRecord(RecordType.resize, this.lun.info.id, last ? 1 : 0, wholeBlocks, oddBytes), last];
  }

  /** The block with the range zeroed, unless nothing but zeroes would be left. */
  private async remainderOf(block: number, startByte: number, endByte: number): Promise<Buffer | undefined> {
    const from = Math.max(0, startByte - block * BLOCK_BYTES);
    const to = Math.min(BLOCK_BYTES, endByte - block * BLOCK_BYTES);
    if (to - from === BLOCK_BYTES) return undefined;
    const content = Buffer.allocUnsafe(BLOCK_BYTES);
    await this.readBlock(block, content);
    return content.fill(0, from, to).equals(ZERO_BLOCK) ? undefined : content;
  }

  private readBlock(block: number, target: Buffer): Completion {
    return this.host.reader.read(this.lun.tree.root, block * BLOCK_BYTES, target, this.lun.pacer);
  }
}
