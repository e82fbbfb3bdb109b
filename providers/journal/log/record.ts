import { crc32 } from "node:zlib";
import { blockAt, blockChecksum } from "./checksum.js";

export const RecordType = {
  /** `blockCount` blocks at `firstBlock`. */
  write: 1,
  /** `length` blocks of zeroes at `firstBlock`. The flags say whether a rewritten block lies at either end. */
  zero: 2,
  /** The size becomes `firstBlock` blocks and `length` bytes. A block, if any, is the cut last one. */
  resize: 3,
  /** A page of a map. It changes nothing, so it repeats the sequence number before it. */
  page: 4,
  /** `length` bytes of JSON, inside the record. */
  transaction: 5,
} as const;

export const ZeroFlag = { blockBefore: 1, blockAfter: 2, allocated: 4 } as const;

const RECORD_HEADER_BYTES = 48;
/** A 32 MiB write at any alignment. */
export const MAX_RECORD_BLOCKS = 8193;

const NO_BYTES = Buffer.alloc(0);

/** A record, before it is appended or after it is read. Its blocks lie apart from it, at `address`. */
export class LogRecord {
  seq = 0;
  /** What was known to be durable when this was appended. It tells a torn tail from damage. */
  syncedSeq = 0;
  time = 0;
  address = 0;
  /** Where its encoded form is. */
  bytes: Buffer = NO_BYTES;
  position = 0;

  constructor(
    readonly type: number,
    readonly lunId: number,
    readonly blockCount: number,
    readonly firstBlock = 0,
    readonly length = 0,
    readonly flags = 0,
  ) {}

  get byteLength(): number {
    const payloadBytes = this.type === RecordType.transaction ? Math.ceil(this.length / 4) * 4 : 0;
    return RECORD_HEADER_BYTES + 4 * this.blockCount + payloadBytes;
  }

  /** Whether opening a past point may have to replay it. */
  get isHistory(): boolean {
    return this.type === RecordType.write || this.type === RecordType.zero;
  }

  checksumOf(blockIndex: number): number {
    return this.bytes.readUInt32LE(this.position + RECORD_HEADER_BYTES + 4 * blockIndex);
  }

  /** The block of the LUN that one of this record's blocks belongs at. */
  targetOf(blockIndex: number): number {
    if (this.type !== RecordType.zero) return this.firstBlock + blockIndex;
    const isBefore = blockIndex === 0 && (this.flags & ZeroFlag.blockBefore) !== 0;
    return isBefore ? this.firstBlock - 1 : this.firstBlock + this.length;
  }

  payload(): Buffer {
    const start = this.position + RECORD_HEADER_BYTES;
    return this.bytes.subarray(start, start + this.length);
  }

  /** `content` is the record's blocks, or a transaction's JSON. Encoded by hand: this runs for every write. */
  encode(bytes: Buffer, position: number, salt: number, content: Buffer | undefined): void {
    this.bytes = bytes;
    this.position = position;
    bytes[position + 4] = this.type;
    bytes[position + 5] = this.flags;
    bytes.writeUInt16LE(this.blockCount, position + 6);
    bytes.writeUInt32LE(this.lunId, position + 8);
    bytes.writeUInt32LE(this.seq - this.syncedSeq, position + 12);
    bytes.writeUIntLE(this.seq, position + 16, 6);
    bytes.writeUIntLE(this.time, position + 22, 6);
    bytes.writeUIntLE(this.address, position + 28, 6);
    bytes.writeUIntLE(this.firstBlock, position + 34, 6);
    bytes.writeUIntLE(this.length, position + 40, 6);
    bytes.writeUInt16LE(0, position + 46);
    const body = position + RECORD_HEADER_BYTES;
    for (let index = 0; index < this.blockCount; index++) {
      bytes.writeUInt32LE(blockChecksum(blockAt(content!, index)), body + 4 * index);
    }
    if (this.type === RecordType.transaction) {
      bytes.fill(0, body + content!.copy(bytes, body), position + this.byteLength);
    }
    bytes.writeUInt32LE(this.ownChecksum(salt), position);
  }

  /** A copy of the encoded record for a file with another salt. */
  resalted(salt: number): Buffer {
    const copy = Buffer.from(this.bytes.subarray(this.position, this.position + this.byteLength));
    copy.writeUInt32LE(this.ownChecksum(salt), 0);
    return copy;
  }

  /** `undefined` unless an intact record with this salt lies there. */
  static decode(bytes: Buffer, position: number, salt: number): LogRecord | undefined {
    if (position + RECORD_HEADER_BYTES > bytes.length) return undefined;
    const type = bytes[position + 4]!;
    if (type < RecordType.write || type > RecordType.transaction) return undefined;
    if (bytes.readUInt16LE(position + 46) !== 0) return undefined;
    const record = new LogRecord(
      type,
      bytes.readUInt32LE(position + 8),
      bytes.readUInt16LE(position + 6),
      bytes.readUIntLE(position + 34, 6),
      bytes.readUIntLE(position + 40, 6),
      bytes[position + 5],
    );
    record.bytes = bytes;
    record.position = position;
    if (position + record.byteLength > bytes.length) return undefined;
    if (bytes.readUInt32LE(position) !== record.ownChecksum(salt)) return undefined;
    record.seq = bytes.readUIntLE(position + 16, 6);
    record.syncedSeq = record.seq - bytes.readUInt32LE(position + 12);
    record.time = bytes.readUIntLE(position + 22, 6);
    record.address = bytes.readUIntLE(position + 28, 6);
    return record;
  }

  private ownChecksum(salt: number): number {
    return crc32(this.bytes.subarray(this.position + 4, this.position + this.byteLength), salt);
  }
}
