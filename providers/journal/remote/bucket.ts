import { randomUUID } from "node:crypto";
import { basename } from "node:path";
import { DeviceError, RetrolunError } from "../../../protocol/errors.js";
import { SpareBuffers } from "../../../protocol/spare-buffers.js";
import { listObjects, type ObjectStorage } from "../../../protocol/storage/object-storage.js";
import type { DiskFile } from "../../disk/disk.js";
import type { CatalogFile } from "../catalog/catalog-file.js";
import { type Segment, segmentName, sortable } from "../log/segment.js";
import {
  type Encoding,
  encodeObject,
  frameCountOf,
  largestObjectBytes,
  ObjectLayout,
} from "./object-format.js";

/** One published state of the store. The highest number is the current one. */
export interface Manifest {
  readonly number: number;
  /** Random. A writer remembers its own, and so knows whether the bucket is still its to write. */
  readonly nonce: string;
  readonly storeId: string;
  /** The keys of the catalog's files, in order. */
  readonly catalog: readonly string[];
  /** The catalog may name segments from here on, but they were still growing and are not in the bucket. */
  readonly endAddress: number;
  /** The checkpoint's place in the journal. */
  readonly seq: number;
}

const MANIFESTS = "manifests/";
export const DATA_PREFIXES = ["segments/", "catalog/"] as const;
const PROBE_KEY = "conditional-write-test";
/** Holds the header of any segment. */
const FIRST_READ_BYTES = 8 * 1024;

/** Keys carry a salt, so that a former writer can never overwrite what the current one wrote. */
export const objectKeys = {
  segment: (segment: Segment): string => `segments/${segmentName(segment)}.${segment.salt.toString(16)}`,
  catalog: (file: CatalogFile): string => `catalog/${basename(file.path)}.${file.salt.toString(16)}`,
  manifest: (number: number): string => MANIFESTS + sortable(number),
};

export class ObjectMissing extends DeviceError {
  constructor(key: string) {
    super("EIO", `object ${key} is missing from the bucket`);
  }
}

/** The store's objects in a bucket. */
export class Bucket {
  private readonly buffers = new SpareBuffers();

  constructor(
    readonly storage: ObjectStorage,
    private readonly encoding: Encoding,
  ) {}

  async upload(key: string, file: DiskFile, sizeBytes: number): Promise<void> {
    const read = async (target: Buffer, position: number): Promise<void> => {
      if ((await file.read(target, position)) < target.length)
        throw new DeviceError("EIO", `the file for ${key} is cut short`);
    };
    const buffer = this.buffers.take(largestObjectBytes(sizeBytes));
    await this.storage.put(key, await encodeObject(key, sizeBytes, read, this.encoding, buffer));
    // Not after a failure, when a request may still be sending from it.
    this.buffers.giveBack(buffer);
  }

  async layout(key: string): Promise<ObjectLayout> {
    const start = await this.get(key, 0, FIRST_READ_BYTES);
    const headerBytes = ObjectLayout.headerBytes(key, start);
    return new ObjectLayout(
      key,
      headerBytes <= start.length ? start : await this.get(key, 0, headerBytes),
      this.encoding.key,
    );
  }

  /** With one request. */
  async frames(key: string, layout: ObjectLayout, firstFrame: number, endFrame: number): Promise<Buffer[]> {
    const [start, end] = [layout.positions[firstFrame]!, layout.positions[endFrame]!];
    const bytes = end > start ? await this.get(key, start, end - start) : Buffer.alloc(0);
    const frames: Buffer[] = [];
    for (let index = firstFrame; index < endFrame; index++)
      frames.push(await layout.frame(index, bytes, start));
    return frames;
  }

  /** The file's content in order, from one request. */
  async *download(key: string): AsyncGenerator<Buffer> {
    const bytes = await this.storage.get(key);
    if (!bytes) throw new ObjectMissing(key);
    const layout = new ObjectLayout(key, bytes, this.encoding.key);
    for (let index = 0; index < frameCountOf(layout.sizeBytes); index++) yield layout.frame(index, bytes, 0);
  }

  async keys(prefix: string): Promise<string[]> {
    const keys: string[] = [];
    for await (const { key } of listObjects(this.storage, prefix)) keys.push(key);
    return keys;
  }

  async manifest(number: number): Promise<Manifest | undefined> {
    const parts: Buffer[] = [];
    try {
      for await (const part of this.download(objectKeys.manifest(number))) parts.push(part);
    } catch (error) {
      if (error instanceof ObjectMissing) return undefined;
      throw error;
    }
    return JSON.parse(Buffer.concat(parts).toString());
  }

  /** Ascending. */
  async manifestNumbers(): Promise<number[]> {
    const names = (await this.keys(MANIFESTS)).map((key) => key.slice(MANIFESTS.length));
    return names.filter((name) => /^[0-9a-f]{12}$/.test(name)).map((name) => Number.parseInt(name, 16));
  }

  async latest(): Promise<Manifest | undefined> {
    for (let lostNumber: number | undefined; ; ) {
      const number = (await this.manifestNumbers()).at(-1);
      if (number === undefined) return undefined;
      if (number === lostNumber) throw new ObjectMissing(objectKeys.manifest(number));
      const manifest = await this.manifest(number);
      if (manifest) return manifest;
      // Its writer has published another since the listing.
      lostNumber = number;
    }
  }

  /** Resolves to the manifest that has this number afterwards: the given one, unless another came first. */
  async publish(manifest: Manifest): Promise<Manifest | undefined> {
    const key = objectKeys.manifest(manifest.number);
    const json = Buffer.from(JSON.stringify(manifest));
    const read = async (target: Buffer, position: number): Promise<void> =>
      void json.copy(target, 0, position);
    const isFirst = await this.storage.putIfAbsent(
      key,
      await encodeObject(key, json.length, read, this.encoding),
    );
    return isFirst ? manifest : this.manifest(manifest.number);
  }

  /** Without conditional writes two writers could both publish, so such an endpoint is refused. */
  async requireConditionalWrites(): Promise<void> {
    const write = (): Promise<boolean> => this.storage.putIfAbsent(PROBE_KEY, Buffer.from(randomUUID()));
    if ((await write()) && (await write())) {
      const message = `${this.storage.location} ignores conditional writes (If-None-Match), so it cannot keep out a second writer; use an endpoint that has them`;
      throw new RetrolunError("REMOTE_UNSUITABLE", message);
    }
  }

  private async get(key: string, offsetBytes: number, lengthBytes: number): Promise<Buffer> {
    const bytes = await this.storage.get(key, { offsetBytes, lengthBytes });
    if (!bytes) throw new ObjectMissing(key);
    return bytes;
  }
}
