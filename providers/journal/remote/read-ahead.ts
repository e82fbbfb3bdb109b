import { FRAME_BYTES, frameCountOf } from "./object-format.js";

const MAX_FRAMES = 64;
const GROWTH = 4;

/** Notices that a file is being read in order, and then asks for more and more beyond each read. */
export class ReadAhead {
  private readonly maxFrames: number;
  private nextPosition = -1;
  private orderedBytes = 0;
  private askedFrame = 0;

  constructor(
    private readonly sizeBytes: number,
    cacheBytes: number,
    /** Shared by all files: a reader who reaches the end of one most likely goes on in another. */
    private readonly momentum: { orderedBytes: number },
  ) {
    this.maxFrames = Math.min(MAX_FRAMES, Math.floor(cacheBytes / FRAME_BYTES / 4));
  }

  after(position: number, byteCount: number): [firstFrame: number, endFrame: number] | undefined {
    if (position === this.nextPosition) {
      this.orderedBytes += byteCount;
    } else {
      this.orderedBytes = this.momentum.orderedBytes;
      this.momentum.orderedBytes = this.askedFrame = 0;
    }
    this.nextPosition = position + byteCount;
    if (this.nextPosition === this.sizeBytes) this.momentum.orderedBytes = this.orderedBytes;
    const frame = frameCountOf(this.nextPosition);
    const windowFrames = Math.min(this.maxFrames, Math.floor((GROWTH * this.orderedBytes) / FRAME_BYTES));
    // Half a window at a time, so that the requests stay large.
    if (windowFrames === 0 || this.askedFrame > frame + windowFrames / 2) return undefined;
    this.askedFrame = frame + windowFrames;
    return [frame, Math.min(frameCountOf(this.sizeBytes), this.askedFrame)];
  }
}
