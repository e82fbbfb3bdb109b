import { setTimeout as sleep } from "node:timers/promises";
import { DeviceError, RetrolunError } from "../../../protocol/errors.js";
import { ignore, settle, UnderWay } from "../../../protocol/tasks.js";
import { storeClosed, Unreachable } from "../errors.js";
import type { ReadableFile } from "../log/segment-file.js";
import type { Bucket } from "./bucket.js";
import type { FrameCache } from "./frame-cache.js";
import { FRAME_BYTES, frameCountOf, type ObjectLayout } from "./object-format.js";
import { ReadAhead } from "./read-ahead.js";

const MAX_REQUESTS = 16;
const MAX_FRAMES_PER_REQUEST = 16;
/** A read waits for an endpoint that is down for about a minute. */
const RETRY_DELAYS_MS = [100, 400, 1000, 2000, 4000, 8000, 15_000, 15_000, 15_000];

export function isPassing(error: unknown): boolean {
  return !(error instanceof RetrolunError) || error.reason === "REMOTE_UNAVAILABLE";
}

/** Reads objects as files, through the frame cache, with a bounded number of requests under way. */
export class Fetcher {
  readonly underWay = new UnderWay();
  private readonly fetching = new Map<string, Promise<Buffer>>();
  private readonly waiting: (() => void)[] = [];
  private readonly momentum = { orderedBytes: 0 };
  private checked: { key: string; layout: ObjectLayout } | undefined;
  private requestCount = 0;

  constructor(
    private readonly bucket: Bucket,
    readonly cache: FrameCache,
    private readonly closing: AbortSignal,
  ) {}

  async open(key: string): Promise<ReadableFile> {
    const layout = await this.request(() => this.bucket.layout(key));
    const ahead = new ReadAhead(layout.sizeBytes, this.cache.capacityBytes, this.momentum);
    const readAhead = (position: number, byteCount: number): void => {
      const range = ahead.after(position, byteCount);
      if (range) this.fetchMissing(key, layout, ...range);
    };
    return {
      readNow: (target: Buffer, position: number): number | undefined => {
        const offset = position % FRAME_BYTES;
        const name = `${key}#${Math.floor(position / FRAME_BYTES)}`;
        if (offset + target.length > FRAME_BYTES || !this.cache.readNow(name, target, offset))
          return undefined;
        readAhead(position, target.length);
        return target.length;
      },
      read: async (target: Buffer, position: number): Promise<number> => {
        const wanted = target.subarray(0, Math.max(0, layout.sizeBytes - position));
        const reading = this.read(key, layout, wanted, position);
        readAhead(position, wanted.length);
        await reading;
        return wanted.length;
      },
      close: async (): Promise<void> => {},
    };
  }

  /** Past the cache, so that the frames' own checksums vouch for the bytes. */
  async readChecked(key: string, target: Buffer, position: number): Promise<void> {
    const layout =
      this.checked?.key === key ? this.checked.layout : await this.request(() => this.bucket.layout(key));
    this.checked = { key, layout };
    const [firstFrame, endFrame] = [
      Math.floor(position / FRAME_BYTES),
      frameCountOf(position + target.length),
    ];
    const frames = await this.request(() => this.bucket.frames(key, layout, firstFrame, endFrame));
    Buffer.concat(frames).copy(target, 0, position % FRAME_BYTES);
  }

  private read(key: string, layout: ObjectLayout, target: Buffer, position: number): Promise<void> {
    const [firstFrame, endFrame] = [
      Math.floor(position / FRAME_BYTES),
      frameCountOf(position + target.length),
    ];
    this.fetchMissing(key, layout, firstFrame, endFrame);
    const readFrame = async (index: number): Promise<void> => {
      const name = `${key}#${index}`;
      const start = Math.max(position, index * FRAME_BYTES);
      const piece = target.subarray(start - position, (index + 1) * FRAME_BYTES - position);
      if (!this.fetching.has(name) && (await this.cache.read(name, piece, start % FRAME_BYTES))) return;
      if (!this.fetching.has(name)) this.fetch(key, layout, index, index + 1);
      (await this.fetching.get(name)!).copy(piece, 0, start % FRAME_BYTES);
    };
    return settle(Array.from({ length: endFrame - firstFrame }, (_, index) => readFrame(firstFrame + index)));
  }

  /** One request for each run of frames that are neither cached nor on their way. */
  private fetchMissing(key: string, layout: ObjectLayout, firstFrame: number, endFrame: number): void {
    const isMissing = (index: number): boolean =>
      !this.cache.has(`${key}#${index}`) && !this.fetching.has(`${key}#${index}`);
    for (let first = firstFrame; first < endFrame; first++) {
      let end = first;
      while (end < endFrame && end - first < MAX_FRAMES_PER_REQUEST && isMissing(end)) end++;
      if (end === first) continue;
      this.fetch(key, layout, first, end);
      first = end - 1;
    }
  }

  private fetch(key: string, layout: ObjectLayout, firstFrame: number, endFrame: number): void {
    const fetched = this.request(async () => {
      const frames = await this.bucket.frames(key, layout, firstFrame, endFrame);
      await Promise.all(frames.map((frame, index) => this.cache.add(`${key}#${firstFrame + index}`, frame)));
      return frames;
    });
    for (let index = firstFrame; index < endFrame; index++) {
      const name = `${key}#${index}`;
      const frame = fetched
        .then((frames) => frames[index - firstFrame]!)
        .finally(() => this.fetching.delete(name));
      this.fetching.set(name, this.underWay.track(frame));
    }
  }

  private async request<T>(task: () => Promise<T>): Promise<T> {
    for (let attempt = 0; ; attempt++) {
      try {
        return await this.inTurn(task);
      } catch (error) {
        if (!isPassing(error) && error instanceof DeviceError) throw error;
        if (!isPassing(error) || attempt === RETRY_DELAYS_MS.length) throw new Unreachable(error);
        await sleep(RETRY_DELAYS_MS[attempt], undefined, { signal: this.closing }).catch(ignore);
      }
    }
  }

  private async inTurn<T>(task: () => Promise<T>): Promise<T> {
    if (this.requestCount < MAX_REQUESTS) this.requestCount++;
    else await new Promise<void>((start) => this.waiting.push(start));
    try {
      if (this.closing.aborted) throw storeClosed();
      return await task();
    } finally {
      const next = this.waiting.shift();
      if (next) next();
      else this.requestCount--;
    }
  }
}
