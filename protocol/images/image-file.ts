import type { FileDevice } from "../file-device.js";
import { truncated } from "./refusals.js";

const PAGE_BYTES = 64 * 1024;
const CACHED_PAGES = 512;

/** The most recently used pages of all the files of one chain. */
export class PageCache {
  private readonly pages = new Map<string, Promise<Buffer>>();

  get(key: string, load: () => Promise<Buffer>): Promise<Buffer> {
    const page = this.pages.get(key) ?? load();
    this.pages.delete(key);
    this.pages.set(key, page);
    if (this.pages.size > CACHED_PAGES) this.pages.delete(this.pages.keys().next().value!);
    return page;
  }
}

/** One file of an image. Every position that an image gives is checked against the file's end here. */
export class ImageFile {
  constructor(
    /** As the user or the referring image spelled it. Names inside the file are relative to this. */
    readonly path: string,
    readonly realPath: string,
    readonly device: FileDevice,
    readonly isBlockDevice: boolean,
    /** About how much of the file takes no space. */
    readonly holeBytes: number,
    private readonly cache: PageCache,
  ) {}

  get sizeBytes(): number {
    return this.device.sizeBytes;
  }

  require(position: number, lengthBytes: number, what: string): void {
    if (position + lengthBytes <= this.sizeBytes) return;
    throw truncated(
      this.path,
      `${what} ends at byte ${position + lengthBytes}, the file at ${this.sizeBytes}`,
    );
  }

  /** Cached bytes, which the caller must not change. */
  async bytes(position: number, lengthBytes: number, what: string): Promise<Buffer> {
    this.require(position, lengthBytes, what);
    const end = position + lengthBytes;
    const loading: Promise<Buffer>[] = [];
    for (let start = position - (position % PAGE_BYTES); start < end; start += PAGE_BYTES) {
      loading.push(this.cache.get(`${start}${this.realPath}`, () => this.loadPage(start)));
    }
    const parts = (await Promise.all(loading)).map((page, index) => {
      const skip = (position % PAGE_BYTES) - index * PAGE_BYTES;
      return page.subarray(Math.max(0, skip), skip + lengthBytes);
    });
    return parts.length === 1 ? parts[0]! : Buffer.concat(parts);
  }

  /** Like `bytes`, but stops at the end of the file. */
  bytesUpTo(position: number, lengthBytes: number, what: string): Promise<Buffer> {
    const available = Math.max(position === 0 ? 0 : 1, this.sizeBytes - position);
    return this.bytes(position, Math.min(lengthBytes, available), what);
  }

  private async loadPage(start: number): Promise<Buffer> {
    const page = Buffer.allocUnsafe(Math.min(PAGE_BYTES, this.sizeBytes - start));
    await this.device.read(start, page);
    return page;
  }
}
