import { MAX_PAYLOAD_BYTES } from "../constants.js";
import { viewOf } from "../fields.js";

/** Every block has this much room beyond a power of two, so that headers don't double its size. */
const SLACK_BYTES = 256;
const SMALLEST_POWER = 12;

/** Up to this size, a block is had without waiting. */
export const SMALL_BLOCK_BYTES = 256 * 1024 + SLACK_BYTES;
const MEDIUM_BLOCK_BYTES = 4 * 2 ** 20 + SLACK_BYTES;

/** A pooled buffer. It holds old bytes until they are overwritten, and goes back when its last user releases it. */
export class Block {
  readonly bytes: Buffer;
  readonly view: DataView;
  users = 0;
  account: Account | undefined;

  constructor(
    readonly sizeClass: number,
    readonly lane: Lane,
  ) {
    this.bytes = Buffer.allocUnsafeSlow(classBytes(sizeClass));
    this.view = viewOf(this.bytes);
  }

  retain(): this {
    this.users++;
    return this;
  }

  release(): void {
    if (--this.users === 0) this.account!.giveBack(this);
  }
}

/** The budget for one range of block sizes. Each has its own, so that large requests cannot starve small ones. */
class Lane {
  usedBytes = 0;
  readonly waiting: Account[] = [];

  constructor(
    readonly index: number,
    private readonly limitBytes: number,
  ) {}

  fits(sizeClass: number): boolean {
    return this.usedBytes === 0 || this.usedBytes + classBytes(sizeClass) - SLACK_BYTES <= this.limitBytes;
  }

  get short(): boolean {
    return this.waiting.length > 0 || (this.index === 0 && this.usedBytes > this.limitBytes);
  }
}

/** The buffers of one server. The block freed last is taken first, while it is still in the processor's cache. */
export class BufferPool {
  readonly lanes: readonly [small: Lane, medium: Lane, large: Lane];
  private readonly free: Block[][] = Array.from({ length: classOf(MAX_PAYLOAD_BYTES) + 1 }, () => []);
  private freeBytes = 0;
  private takenSinceTrim = false;

  constructor(private readonly totalBytes: number) {
    this.lanes = [new Lane(0, totalBytes / 4), new Lane(1, totalBytes / 4), new Lane(2, totalBytes / 2)];
  }

  get usedBytes(): number {
    return this.lanes[0].usedBytes + this.lanes[1].usedBytes + this.lanes[2].usedBytes;
  }

  laneOf(sizeClass: number): Lane {
    const bytes = classBytes(sizeClass);
    return this.lanes[bytes <= SMALL_BLOCK_BYTES ? 0 : bytes <= MEDIUM_BLOCK_BYTES ? 1 : 2];
  }

  take(sizeClass: number): Block {
    let block = this.free[sizeClass]!.pop();
    if (block) this.freeBytes -= block.bytes.length;
    else {
      if (this.usedBytes + this.freeBytes + classBytes(sizeClass) > this.totalBytes) this.dropFree();
      block = new Block(sizeClass, this.laneOf(sizeClass));
    }
    block.lane.usedBytes += block.bytes.length;
    this.takenSinceTrim = true;
    return block;
  }

  put(block: Block): void {
    block.lane.usedBytes -= block.bytes.length;
    this.freeBytes += block.bytes.length;
    this.free[block.sizeClass]!.push(block);
    this.serveWaiting(block.lane);
  }

  serveWaiting(lane: Lane): void {
    while (lane.waiting.length > 0 && lane.fits(lane.waiting[0]!.wantedClass!)) lane.waiting.shift()!.grant();
  }

  /** Lets go of the free blocks if none was needed since the last call. */
  trim(): void {
    if (!this.takenSinceTrim) this.dropFree();
    this.takenSinceTrim = false;
  }

  private dropFree(): void {
    for (const blocks of this.free) blocks.length = 0;
    this.freeBytes = 0;
  }
}

/** What one connection holds of the pool. */
export class Account {
  heldBytes = 0;
  wantedClass: number | undefined;
  private granted: Block | undefined;
  private readonly heldByLane = [0, 0, 0];

  /** `onGrant` must not take or release blocks before it returns. */
  constructor(
    private readonly pool: BufferPool,
    private readonly onGrant: () => void,
  ) {}

  get holdsScarceBlocks(): boolean {
    return this.pool.lanes.some((lane) => lane.short && this.heldByLane[lane.index]! > 0);
  }

  /** Never waits: the caller bounds how many it holds. */
  take(bytes: number): Block {
    const block = this.pool.take(classOf(bytes));
    block.account = this;
    this.count(block, block.bytes.length);
    return block.retain();
  }

  /** Whether `acquire` would give a block at once. */
  canAcquire(bytes: number): boolean {
    if (bytes <= SMALL_BLOCK_BYTES) return true;
    const sizeClass = classOf(bytes);
    const lane = this.pool.laneOf(sizeClass);
    return lane.waiting.length === 0 && lane.fits(sizeClass);
  }

  /** A block of any size, first come, first served. After `undefined`, wait for `onGrant` and ask for the same again. */
  acquire(bytes: number): Block | undefined {
    const { granted } = this;
    if (granted || this.wantedClass !== undefined) {
      this.granted = undefined;
      return granted;
    }
    if (this.canAcquire(bytes)) return this.take(bytes);
    this.wantedClass = classOf(bytes);
    this.pool.laneOf(this.wantedClass).waiting.push(this);
    return undefined;
  }

  grant(): void {
    this.granted = this.take(classBytes(this.wantedClass!));
    this.wantedClass = undefined;
    this.onGrant();
  }

  stopWaiting(): void {
    if (this.wantedClass !== undefined) {
      const lane = this.pool.laneOf(this.wantedClass);
      lane.waiting.splice(lane.waiting.indexOf(this), 1);
      this.wantedClass = undefined;
      this.pool.serveWaiting(lane);
    }
    this.granted?.release();
    this.granted = undefined;
  }

  giveBack(block: Block): void {
    block.account = undefined;
    this.count(block, -block.bytes.length);
    this.pool.put(block);
  }

  private count(block: Block, bytes: number): void {
    this.heldBytes += bytes;
    this.heldByLane[block.lane.index]! += bytes;
  }
}

function classOf(bytes: number): number {
  return 32 - Math.clz32(Math.max(bytes - SLACK_BYTES, 1 << SMALLEST_POWER) - 1) - SMALLEST_POWER;
}

function classBytes(sizeClass: number): number {
  return (1 << (SMALLEST_POWER + sizeClass)) + SLACK_BYTES;
}
