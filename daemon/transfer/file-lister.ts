import type { BlockDevice } from "../../protocol/block-device.js";
import type { Result } from "../../protocol/control/methods/index.js";
import { parsePoint } from "../../protocol/control/points.js";
import { RetrolunError } from "../../protocol/errors.js";
import { describeFile, listFiles } from "../../protocol/filesystems/browse.js";
import { openFilesystem } from "../../protocol/filesystems/open.js";
import { ReadOnlyDevice } from "../../protocol/read-only-device.js";
import { Slicer, Turns } from "../../protocol/tasks.js";
import type { Services } from "../services.js";
import { openSource } from "./sources.js";

const MAX_WAITING = 16;
const MAX_MS = 20_000;
const MAX_READ_BYTES = 256 * 2 ** 20;

interface Request {
  point: string;
  path: string;
  partition?: number | string;
  next: number;
  limit: number;
}

/** A guest decides what its filesystem holds, so the work for one page is sliced, and has an end. */
class RationedDevice extends ReadOnlyDevice {
  readonly sizeBytes: number;
  private readonly slicer: Slicer;
  private readonly deadlineMs = performance.now() + MAX_MS;
  private readBytes = 0;

  constructor(
    private readonly device: BlockDevice,
    stopping: AbortSignal,
  ) {
    super();
    this.sizeBytes = device.sizeBytes;
    this.slicer = new Slicer(stopping);
  }

  async pause(): Promise<void> {
    await this.slicer.pause();
    if (this.readBytes <= MAX_READ_BYTES && performance.now() < this.deadlineMs) return;
    throw new RetrolunError(
      "LIMIT_EXCEEDED",
      'this listing is too much work for the daemon; use "retrolun ls"',
    );
  }

  async read(offsetBytes: number, target: Buffer): Promise<void> {
    this.readBytes += target.length;
    await this.pause();
    await this.device.read(offsetBytes, target);
  }
}

/** Lists directories for callers that cannot read blocks themselves, one page at a time. */
export class FileLister {
  private readonly turns = new Turns();

  constructor(private readonly services: Services) {}

  list(request: Request): Promise<Result<"files.list">> {
    if (this.turns.count < MAX_WAITING) return this.turns.run(() => this.page(request));
    throw new RetrolunError("LIMIT_EXCEEDED", `${MAX_WAITING} listings are waiting; try again shortly`);
  }

  private async page({ point, path, partition, next, limit }: Request): Promise<Result<"files.list">> {
    const source = await openSource(this.services, parsePoint(point, this.services.store.now()));
    try {
      const device = new RationedDevice(source.device, this.services.stopping.signal);
      const tree = await openFilesystem(device, { partition });
      const page: Result<"files.list"> = { files: [], notes: [...tree.notes] };
      for await (const file of listFiles(tree, path, { skip: next })) {
        if (page.files.length === limit) return { ...page, next: next + limit };
        page.files.push(describeFile(file));
        await device.pause();
      }
      return page;
    } finally {
      source.close();
    }
  }
}
