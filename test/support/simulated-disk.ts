import { dirname } from "node:path";
import type { Disk, DiskFile, DiskSpace, OpenMode } from "../../providers/disk/disk.js";
import type { Random } from "./random.js";

const SECTOR_BYTES = 512;

export interface DiskStep {
  kind: "open" | "create" | "read" | "write" | "truncate" | "sync" | "rename" | "remove" | "syncDirectory";
  path: string;
}

export function systemError(code: string, path = ""): Error {
  return Object.assign(new Error(`${code}: simulated, '${path}'`), { code });
}

/** File content that grows by doubling. Copies share their buffer until one changes. */
class Bytes {
  buffer = Buffer.alloc(0);
  size = 0;
  private isShared = false;

  resize(size: number): void {
    if (size > this.buffer.length || this.isShared) {
      const own = Buffer.alloc(Math.max(size, this.size * 2));
      this.buffer.copy(own, 0, 0, this.size);
      this.buffer = own;
      this.isShared = false;
    }
    if (size < this.size) this.buffer.fill(0, size, this.size);
    this.size = size;
  }

  put(data: Buffer, position: number): void {
    this.resize(Math.max(this.size, position + data.length));
    data.copy(this.buffer, position);
  }

  copy(): Bytes {
    this.isShared = true;
    return Object.assign(new Bytes(), this);
  }
}

/** A write, or without `data` a truncation. */
interface FileChange {
  position: number;
  data?: Buffer;
}

class Inode {
  cached = new Bytes();
  durable = new Bytes();
  unsynced: FileChange[] = [];

  change(change: FileChange): void {
    applyChange(this.cached, change);
    this.unsynced.push(change);
  }

  /** Each unsynced write is kept, lost or torn by sectors, whatever happened to the writes around it. */
  afterPowerCut(random: Random, survival: number): Inode {
    const survivor = new Inode();
    survivor.durable = this.durable.copy();
    for (const change of this.unsynced) {
      if (random.chance(survival)) applyChange(survivor.durable, change);
      else if (change.data && random.chance(0.5))
        tear(survivor.durable, change.data, change.position, random);
    }
    survivor.cached = survivor.durable.copy();
    return survivor;
  }
}

function applyChange(bytes: Bytes, { data, position }: FileChange): void {
  if (data) bytes.put(data, position);
  else bytes.resize(position);
}

function tear(bytes: Bytes, data: Buffer, position: number, random: Random): void {
  for (let start = 0; start < data.length; ) {
    const end = start + SECTOR_BYTES - ((position + start) % SECTOR_BYTES);
    if (random.chance(0.7)) bytes.put(data.subarray(start, end), position + start);
    start = end;
  }
}

/** A create, a remove, or with both names a rename, which is atomic. */
interface NameChange {
  inode: Inode;
  added?: string;
  removed?: string;
}

function applyNameChange(names: Map<string, Inode>, { inode, added, removed }: NameChange): void {
  if (removed && names.get(removed) === inode) names.delete(removed);
  if (added) names.set(added, inode);
}

/**
 * A disk in memory that keeps apart what is durable and what only the page cache holds.
 * Directories themselves are always durable.
 */
export class SimulatedDisk implements Disk {
  /** Runs before each step. Throw to make the step fail; call `cutPower` to stop there. */
  beforeStep: ((step: DiskStep) => void) | undefined;
  /** Syncs for which this is true report success and do nothing. */
  ignoresSync: ((step: DiskStep) => boolean) | undefined;
  capacityBytes = 2 ** 40;
  powered = true;

  private names = new Map<string, Inode>();
  private durableNames = new Map<string, Inode>();
  private unsyncedNames: NameChange[] = [];
  private directories = new Set<string>(["/"]);

  constructor(private readonly random: Random) {}

  /** Every later step fails. */
  cutPower(): void {
    this.powered = false;
  }

  /** The disk as the next boot finds it. */
  reboot(): SimulatedDisk {
    this.cutPower();
    const survival = this.random.pick([0, 0.5, 0.9, 0.98]);
    const next = this.successor();
    const names = new Map(this.durableNames);
    for (const change of this.unsyncedNames) {
      if (this.random.chance(Math.min(survival, 0.7))) applyNameChange(names, change);
    }
    for (const [path, inode] of names) next.names.set(path, inode.afterPowerCut(this.random, survival));
    next.durableNames = new Map(next.names);
    return next;
  }

  /** The disk as the next process finds it after kill -9: unsynced changes are visible, and still unsynced. */
  afterKill(): SimulatedDisk {
    this.cutPower();
    const next = this.successor();
    next.names = this.names;
    next.durableNames = this.durableNames;
    next.unsyncedNames = this.unsyncedNames;
    return next;
  }

  /** Damages one bit, on the medium and in the cache. */
  flipBit(path: string, position: number): void {
    const inode = this.inode(path);
    for (const bytes of [inode.cached, inode.durable]) {
      if (position < bytes.size) bytes.put(Buffer.of(bytes.buffer[position] ^ 1), position);
    }
  }

  contents(path: string): Buffer {
    const { buffer, size } = this.inode(path).cached;
    return buffer.subarray(0, size);
  }

  paths(): string[] {
    return [...this.names.keys()].sort();
  }

  usedBytes(): number {
    let total = 0;
    for (const inode of this.names.values()) total += inode.cached.size;
    return total;
  }

  async open(path: string, mode: OpenMode): Promise<DiskFile> {
    await this.delay();
    this.step(mode === "create" ? "create" : "open", path);
    if (mode === "create") {
      if (!this.directories.has(dirname(path))) throw systemError("ENOENT", path);
      const existing = this.names.get(path);
      if (existing) existing.change({ position: 0 });
      else this.changeName({ inode: new Inode(), added: path });
    }
    return this.handle(this.inode(path), path, mode);
  }

  async list(directory: string): Promise<string[]> {
    await this.delay();
    this.step("open", directory);
    if (!this.directories.has(directory)) throw systemError("ENOENT", directory);
    return [...this.names.keys(), ...this.directories]
      .filter((path) => path !== "/" && dirname(path) === directory)
      .map((path) => path.slice(path.lastIndexOf("/") + 1));
  }

  async makeDirectory(path: string): Promise<void> {
    for (let made = path; !this.directories.has(made); made = dirname(made)) this.directories.add(made);
  }

  async rename(from: string, to: string): Promise<void> {
    await this.delay();
    this.step("rename", from);
    this.changeName({ inode: this.inode(from), removed: from, added: to });
  }

  async remove(path: string): Promise<void> {
    await this.delay();
    this.step("remove", path);
    const inode = this.names.get(path);
    if (inode) this.changeName({ inode, removed: path });
  }

  async syncDirectory(path: string): Promise<void> {
    const covered = this.unsyncedNames.filter(
      (change) => dirname((change.added ?? change.removed)!) === path,
    );
    await this.delay();
    this.step("syncDirectory", path);
    if (this.ignoresSync?.({ kind: "syncDirectory", path })) return;
    for (const change of covered) {
      if (this.unsyncedNames.includes(change)) applyNameChange(this.durableNames, change);
    }
    this.unsyncedNames = this.unsyncedNames.filter((change) => !covered.includes(change));
  }

  async space(): Promise<DiskSpace> {
    return { totalBytes: this.capacityBytes, freeBytes: Math.max(0, this.capacityBytes - this.usedBytes()) };
  }

  private handle(inode: Inode, path: string, mode: OpenMode): DiskFile {
    let closed = false;
    const step = (kind: DiskStep["kind"]): void => {
      if (closed || (mode === "read" && (kind === "write" || kind === "truncate"))) {
        throw systemError("EBADF", path);
      }
      this.step(kind, path);
    };
    const readNow = (target: Buffer, position: number): number => {
      step("read");
      const { buffer, size } = inode.cached;
      return position >= size ? 0 : buffer.copy(target, 0, position, size);
    };
    const writeNow = (data: Buffer, position: number): void => {
      step("write");
      const growth = position + data.length - inode.cached.size;
      if (growth > 0 && this.usedBytes() + growth > this.capacityBytes) throw systemError("ENOSPC", path);
      inode.change({ position, data: Buffer.from(data) });
    };
    return {
      readNow,
      writeNow,
      read: (target, position) => this.delay().then(() => readNow(target, position)),
      write: (data, position) => this.delay().then(() => writeNow(data, position)),
      truncate: async (position) => {
        await this.delay();
        step("truncate");
        inode.change({ position });
      },
      sync: async () => {
        // A sync covers only what was written before it began.
        const covered = new Set(inode.unsynced);
        await this.delay();
        try {
          step("sync");
        } catch (error) {
          // As on Linux, a failed sync forgets the pages: they stay readable and never reach the medium.
          if (this.powered) inode.unsynced = inode.unsynced.filter((change) => !covered.has(change));
          throw error;
        }
        if (this.ignoresSync?.({ kind: "sync", path })) return;
        for (const change of inode.unsynced) if (covered.has(change)) applyChange(inode.durable, change);
        inode.unsynced = inode.unsynced.filter((change) => !covered.has(change));
      },
      size: async () => inode.cached.size,
      close: async () => {
        closed = true;
      },
    };
  }

  /** A random number of turns, so that operations under way finish in varying order. */
  private async delay(): Promise<void> {
    for (let turns = this.random.pick([0, 0, 0, 1, 3, 20]); turns > 0; turns--) await undefined;
  }

  private step(kind: DiskStep["kind"], path: string): void {
    if (this.powered) this.beforeStep?.({ kind, path });
    if (!this.powered) throw systemError("EIO", path);
  }

  private inode(path: string): Inode {
    const inode = this.names.get(path);
    if (!inode) throw systemError("ENOENT", path);
    return inode;
  }

  private changeName(change: NameChange): void {
    applyNameChange(this.names, change);
    this.unsyncedNames.push(change);
  }

  private successor(): SimulatedDisk {
    const next = new SimulatedDisk(this.random);
    next.directories = this.directories;
    next.capacityBytes = this.capacityBytes;
    next.ignoresSync = this.ignoresSync;
    return next;
  }
}
