import type { Completion } from "../../../protocol/block-device.js";
import { DeviceError } from "../../../protocol/errors.js";
import { ignore, UnderWay } from "../../../protocol/tasks.js";
import type { Pacer } from "../../disk/pacer.js";
import { blockChecksum } from "./checksum.js";
import { BLOCK_BYTES, RECORDS_POSITION, type Segment, segmentName } from "./segment.js";

/** A local file, or an object in a bucket. */
export interface ReadableFile {
  read(target: Buffer, position: number): Promise<number>;
  /** `undefined` if the bytes are not at hand. */
  readNow(target: Buffer, position: number): number | undefined;
  close(): Promise<void>;
}

/** A segment that is open for reading. */
export class OpenSegment {
  private constructor(
    readonly segment: Segment,
    readonly file: ReadableFile,
    /** A pack's addresses in rising order, less its start. */
    private readonly table: Uint32Array | undefined,
  ) {}

  static async open(segment: Segment, file: ReadableFile): Promise<OpenSegment> {
    if (segment.tableChecksum === undefined) return new OpenSegment(segment, file, undefined);
    try {
      const table = new Uint32Array(segment.blockCount);
      const bytes = Buffer.from(table.buffer);
      await file.read(bytes, RECORDS_POSITION + segment.recordBytes);
      if (blockChecksum(bytes) !== segment.tableChecksum) throw unreadable(segment, "has a damaged table");
      return new OpenSegment(segment, file, table);
    } catch (error) {
      await file.close();
      throw error;
    }
  }

  addressAt(slot: number): number {
    return this.segment.start + (this.table ? this.table[slot]! : slot);
  }

  positionOf(address: number): number {
    return this.segment.dataPosition + this.slotOf(address - this.segment.start) * BLOCK_BYTES;
  }

  async read(target: Buffer, position: number): Promise<void> {
    if ((await this.file.read(target, position)) < target.length)
      throw unreadable(this.segment, "is cut short");
  }

  private slotOf(offset: number): number {
    const { table } = this;
    if (!table) return offset;
    let low = 0;
    for (let high = table.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if (table[middle]! < offset) low = middle + 1;
      else high = middle;
    }
    if (table[low] !== offset) throw unreadable(this.segment, "lacks a block that a map names");
    return low;
  }
}

function unreadable(segment: Segment, why: string): DeviceError {
  return new DeviceError("EIO", `journal file ${segmentName(segment)} ${why}`);
}

/** A segment's file: opened when first needed, and closed only when nothing is reading it. */
export class SegmentFile {
  /** Set by each use and cleared by the search for a file to close. */
  recentlyUsed = false;
  private opened: OpenSegment | undefined;
  private opening: Promise<OpenSegment> | undefined;
  private readonly uses = new UnderWay();

  constructor(
    readonly segment: Segment,
    /** Otherwise only the bucket has it. */
    public isLocal: boolean,
    private readonly openFile: (file: SegmentFile) => Promise<ReadableFile>,
  ) {}

  /** Reads consecutive addresses, unchecked. */
  readBlocks(address: number, target: Buffer, pacer: Pacer): Completion {
    const { opened } = this;
    const startedAt = opened && pacer.startInline();
    if (startedAt === undefined) return this.readBlocksLater(address, target);
    this.recentlyUsed = true;
    const count = opened!.file.readNow(target, opened!.positionOf(address));
    if (count === undefined) return this.readBlocksLater(address, target);
    pacer.finished(startedAt, count);
    if (count < target.length) throw unreadable(this.segment, "is cut short");
    return undefined;
  }

  use<T>(task: (open: OpenSegment) => Promise<T>): Promise<T> {
    this.recentlyUsed = true;
    return this.uses.track(this.opened ? task(this.opened) : this.open().then(task));
  }

  /** A later use opens the file again. */
  async close(): Promise<void> {
    const { opening } = this;
    this.opened = this.opening = undefined;
    await this.uses.settled();
    await opening?.then(({ file }) => file.close(), ignore);
  }

  private readBlocksLater(address: number, target: Buffer): Promise<void> {
    return this.use(async (open) => open.read(target, open.positionOf(address)));
  }

  private open(): Promise<OpenSegment> {
    if (this.opening) return this.opening;
    const opening = this.openFile(this).then((file) => OpenSegment.open(this.segment, file));
    this.opening = opening;
    opening.then(
      (opened) => {
        if (this.opening === opening) this.opened = opened;
      },
      () => {
        if (this.opening === opening) this.opening = undefined;
      },
    );
    return opening;
  }
}
