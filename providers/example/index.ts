// A provider module to start from. It copies a small LUN into memory at commit, and into a file afterwards.
import { join } from "node:path";
import type {
  BlockDevice,
  CopyId,
  CopyRequest,
  LunInformation,
  Progress,
  Provider,
  ProviderContext,
  SourceLun,
  TargetDevice,
  TargetLun,
} from "../provider.js";
import { checkUsable, copyNotFound, describeLun, ReadOnlyDevice, setNotUnderWay } from "../toolkit.js";

/** Writes are held while the LUN is read, so it must be small. */
const DEFAULT_MAX_BYTES = 16 * 1024 * 1024;
/** A file is one line of JSON, padded to this length, and then the content. */
const HEADER_BYTES = 1024;

interface Copy extends CopyRequest {
  content?: Buffer;
}

class BufferDevice extends ReadOnlyDevice implements TargetDevice {
  readonly sizeBytes: number;

  constructor(private readonly content: Buffer) {
    super();
    this.sizeBytes = content.length;
  }

  read(offsetBytes: number, target: Buffer): undefined {
    this.content.copy(target, 0, offsetBytes);
  }

  close(): void {}
}

async function contentOf(device: BlockDevice): Promise<Buffer> {
  const content = Buffer.alloc(device.sizeBytes);
  await device.read(0, content);
  return content;
}

class FullCopyProvider implements Provider {
  readonly id = "e4d2c6a8-1b35-4f79-a0c4-68b1d3f5927e";
  readonly name = "example";
  // Tried after the built-in providers, and so used only when it is asked for.
  readonly class = "system";
  private context!: ProviderContext;
  private readonly sets = new Map<string, { copies: Copy[]; saving?: Promise<void> }>();
  /** By path. */
  private readonly targets = new Map<string, TargetLun>();

  constructor(private readonly maxBytes: number) {}

  async load(context: ProviderContext): Promise<void> {
    this.context = context;
    const { disk, directory } = context;
    await disk.makeDirectory(directory);
    for (const path of (await disk.list(directory)).map((name) => join(directory, name))) {
      if (path.endsWith(".new")) await disk.remove(path);
      else if (path.endsWith(".v1"))
        this.targets.set(path, JSON.parse(`${await this.read(path, 0, HEADER_BYTES)}`));
    }
  }

  async unload(): Promise<void> {
    for (const setId of [...this.sets.keys()]) await this.abort(setId);
  }

  async supports(luns: readonly string[], requested: boolean): Promise<boolean> {
    const fits = (lun: SourceLun | undefined): boolean =>
      lun !== undefined && lun.device.sizeBytes <= this.maxBytes;
    return requested && luns.every((name) => fits(this.context.lun(name)));
  }

  async beginPrepare(setId: string, requests: readonly CopyRequest[]): Promise<void> {
    const set = this.sets.get(setId) ?? { copies: [] };
    this.sets.set(setId, set);
    for (const { lun, name } of requests) {
      if (!set.copies.some((copy) => copy.lun === lun)) set.copies.push({ lun, name });
    }
  }

  progress(): Progress {
    return { doneBytes: 0, totalBytes: 0 };
  }

  async endPrepare(): Promise<void> {}

  async preCommit(): Promise<void> {}

  async commit(setId: string): Promise<void> {
    const set = this.sets.get(setId);
    if (!set) throw setNotUnderWay(setId);
    for (const copy of set.copies) copy.content = await contentOf(this.source(copy.lun).device);
  }

  async postCommit(setId: string): Promise<void> {
    const set = this.sets.get(setId);
    if (!set) throw setNotUnderWay(setId);
    set.saving = this.save(setId, set.copies);
    await set.saving;
    this.sets.delete(setId);
  }

  async abort(setId: string): Promise<void> {
    const set = this.sets.get(setId);
    this.sets.delete(setId);
    await Promise.allSettled([set?.saving]);
    for (const { lun } of set?.copies ?? (await this.targetLuns(setId))) await this.freeLun({ setId, lun });
  }

  async targetLuns(setId?: string): Promise<TargetLun[]> {
    return [...this.targets.values()].filter((target) => setId === undefined || target.setId === setId);
  }

  locateLuns(copies: readonly CopyId[]): Promise<void> {
    return checkUsable(this, copies);
  }

  async openTarget(copy: CopyId): Promise<TargetDevice> {
    const target = this.targets.get(this.pathOf(copy));
    if (!target) throw copyNotFound(copy);
    return new BufferDevice(await this.read(this.pathOf(copy), HEADER_BYTES, target.information.sizeBytes));
  }

  async lunInformation(lun: string): Promise<LunInformation> {
    return this.source(lun).information;
  }

  async freeLun(copy: CopyId): Promise<void> {
    const { disk, directory } = this.context;
    await disk.remove(`${this.pathOf(copy)}.new`);
    await disk.remove(this.pathOf(copy));
    await disk.syncDirectory(directory);
    this.targets.delete(this.pathOf(copy));
  }

  private source(name: string): SourceLun {
    const lun = this.context.lun(name);
    if (!lun) throw new Error(`there is no LUN "${name}"`);
    return lun;
  }

  private pathOf({ setId, lun }: CopyId): string {
    return join(this.context.directory, `${encodeURIComponent(`${setId}/${lun}`)}.v1`);
  }

  private async save(setId: string, copies: readonly Copy[]): Promise<void> {
    const { disk, directory } = this.context;
    for (const { lun, name, content } of copies) {
      if (!content) throw setNotUnderWay(setId);
      const target = {
        setId,
        lun,
        name,
        information: describeLun("example copy", [setId, lun], content.length),
      };
      const path = this.pathOf(target);
      const file = await disk.open(`${path}.new`, "create");
      try {
        await file.write(Buffer.from(JSON.stringify(target).padEnd(HEADER_BYTES)), 0);
        await file.write(content, HEADER_BYTES);
        await file.sync();
      } finally {
        await file.close();
      }
      await disk.rename(`${path}.new`, path);
      await disk.syncDirectory(directory);
      this.targets.set(path, target);
    }
  }

  private async read(path: string, position: number, length: number): Promise<Buffer> {
    const bytes = Buffer.alloc(length);
    const file = await this.context.disk.open(path, "read");
    const count = await file.read(bytes, position).finally(() => file.close());
    if (count < length) throw new Error(`${path} is cut short`);
    return bytes;
  }
}

export default function createProvider(options: unknown): Provider {
  const { maxBytes = DEFAULT_MAX_BYTES } = (options ?? {}) as { maxBytes?: unknown };
  if (typeof maxBytes !== "number") throw new Error("the option maxBytes must be a number");
  return new FullCopyProvider(maxBytes);
}
