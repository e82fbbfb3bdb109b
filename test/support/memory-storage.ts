import type { ObjectStorage } from "../../protocol/storage/object-storage.js";

/** For injecting faults. Its pages are tiny, so that every listing is paged. */
export class MemoryStorage implements ObjectStorage {
  readonly location = "memory";
  /** Runs before each put and delete. Throw to make it fail. */
  beforeChange: ((key: string) => unknown) | undefined;
  gets = 0;

  constructor(readonly objects = new Map<string, Buffer>()) {}

  copy(): MemoryStorage {
    return new MemoryStorage(new Map(this.objects));
  }

  keys(prefix = ""): string[] {
    return [...this.objects.keys()].filter((key) => key.startsWith(prefix)).sort();
  }

  get sizeBytes(): number {
    return [...this.objects.values()].reduce((sum, { length }) => sum + length, 0);
  }

  flip(key: string, position: number): void {
    const bytes = Buffer.from(this.objects.get(key)!);
    bytes[position < 0 ? bytes.length + position : position] ^= 0x20;
    this.objects.set(key, bytes);
  }

  async put(key, content) {
    await this.beforeChange?.(key);
    this.objects.set(key, Buffer.from(content));
  }

  async putIfAbsent(key, content) {
    if (this.objects.has(key)) return false;
    await this.beforeChange?.(key);
    if (this.objects.has(key)) return false;
    this.objects.set(key, Buffer.from(content));
    return true;
  }

  async get(key, range?) {
    this.gets++;
    const start = range?.offsetBytes ?? 0;
    const bytes = this.objects.get(key)?.subarray(start, range && start + range.lengthBytes);
    return bytes && Buffer.from(bytes);
  }

  async list(prefix, next = "") {
    const keys = this.keys(prefix).filter((key) => key > next);
    const objects = keys.slice(0, 3).map((key) => ({ key, sizeBytes: this.objects.get(key)!.length }));
    return { objects, next: keys.length > 3 ? keys[2] : undefined };
  }

  async delete(key) {
    await this.beforeChange?.(key);
    this.objects.delete(key);
  }
}

/** The same objects behind an endpoint that can fail: `before` a request takes effect, or `after`. */
export function unreliable(
  storage: ObjectStorage,
  hook: (when: "before" | "after", method: string, key: string) => unknown,
): ObjectStorage {
  const wrap =
    (method: string) =>
    async (key: string, ...rest) => {
      await hook("before", method, key);
      const result = await storage[method](key, ...rest);
      await hook("after", method, key);
      return result;
    };
  const methods = ["put", "putIfAbsent", "get", "list", "delete"].map((method) => [method, wrap(method)]);
  return { location: storage.location, ...Object.fromEntries(methods) };
}
