import { DeviceError, RetrolunError } from "../../../protocol/errors.js";
import { settle, Turns } from "../../../protocol/tasks.js";
import { copyNotFound, copyUnusable, NO_PROGRESS, setNotUnderWay } from "../../copies.js";
import type { Progress, TargetDevice } from "../../provider.js";
import { CopyDevice } from "../copy-device.js";
import { type CopyMaker, type CopyRecord, type Original, problemOf } from "../copy-maker.js";
import { blockDamaged, Chain, type Link } from "./chain.js";
import { OldBlockFile, oldBlockSuffix } from "./file.js";
import { Saver } from "./saver.js";

/** Each has an open file. */
const MAX_SNAPSHOTS = 256;

/** The copy-before-write snapshots of one LUN. */
export class Snapshots implements CopyMaker {
  readonly saver: Saver;
  private readonly chain: Chain;
  private readonly turns = new Turns();
  /** By set. They join the chain at commit, which may come in another order than prepare. */
  private readonly prepared = new Map<string, Link>();

  constructor(private readonly original: Original) {
    this.chain = new Chain(original.files);
    this.saver = new Saver(original, this.chain, this.turns);
  }

  /** Bytes in old-block files. */
  get usedBytes(): number {
    return this.chain.links.reduce((sum, { file }) => sum + (file?.durableBytes ?? 0), 0);
  }

  async load(): Promise<void> {
    await this.chain.load(this.original.device.sizeBytes);
    // Before the first write, which will not be saved for a snapshot that was found damaged.
    await this.chain.saveIfNeeded();
  }

  /** Clears up after a crash. The state that was loaded must be durable by now. */
  async start(): Promise<void> {
    const inUse = new Set(this.chain.links.map(({ id }) => oldBlockSuffix(id)));
    await this.original.files.removeMatching((suffix) => suffix.endsWith(".old") && !inUse.has(suffix));
    void this.saver.reclaim();
  }

  suspect(path: string | undefined): Promise<void> {
    this.chain.suspect(path);
    return this.turns.run(() => this.chain.saveIfNeeded());
  }

  async close(): Promise<void> {
    await this.saver.stop();
    await this.turns.settled();
    for (const { file } of [...this.chain.links, ...this.prepared.values()]) await file?.close();
  }

  prepare(setId: string, name: string): Promise<void> {
    return this.turns.run(async () => {
      const { device, files } = this.original;
      if (device.failure) throw device.failure;
      if (this.prepared.has(setId) || this.linkOf(setId)) return;
      if (this.prepared.size + this.chain.links.filter((link) => link.snapshot).length >= MAX_SNAPSHOTS) {
        const message = `"${this.original.name}" has the limit of ${MAX_SNAPSHOTS} copy-before-write snapshots; delete one`;
        throw new RetrolunError("LIMIT_EXCEEDED", message);
      }
      const file = await OldBlockFile.create(files, device.sizeBytes);
      const snapshot = { setId, name, sizeBytes: device.sizeBytes };
      this.prepared.set(setId, { id: file.geometry.id, file, snapshot, finished: false });
    });
  }

  progress(): Progress {
    return NO_PROGRESS;
  }

  /** Flushing now leaves little for `finish`, during which applications are frozen. */
  async ready(): Promise<void> {
    await this.original.device.flush();
  }

  commit(setId: string): void {
    const link = this.prepared.get(setId);
    if (!link) throw setNotUnderWay(setId);
    this.prepared.delete(setId);
    this.chain.add(link);
  }

  async finish(setId: string): Promise<void> {
    // Blocks that are never overwritten are read from the original, so they must be durable there.
    await this.original.device.flush();
    await this.turns.run(async () => {
      const link = this.linkOf(setId);
      if (!link) throw setNotUnderWay(setId);
      const problem = problemOf(link.snapshot!);
      if (problem) throw copyUnusable({ lun: this.original.name, name: link.snapshot!.name }, problem);
      link.finished = true;
      this.chain.isUnsaved = true;
      await this.chain.saveIfNeeded();
    });
  }

  async discard(setId: string): Promise<void> {
    const link = await this.turns.run(async () => {
      const unused = this.prepared.get(setId);
      if (unused) {
        this.prepared.delete(setId);
        await unused.file!.close();
        await this.original.files.remove(oldBlockSuffix(unused.id));
      }
      const committed = this.linkOf(setId);
      if (committed) await this.chain.deleteSnapshot(committed);
      return committed;
    });
    if (link) await this.saver.reclaim();
  }

  copies(): CopyRecord[] {
    const offline = this.original.device.unavailable?.message;
    return this.chain.links.flatMap(({ snapshot, finished }) =>
      snapshot && finished ? [{ ...snapshot, problem: problemOf(snapshot) ?? offline }] : [],
    );
  }

  open(setId: string): TargetDevice {
    const link = this.linkOf(setId);
    if (!link?.finished) throw copyNotFound({ setId, lun: this.original.name });
    return new CopyDevice(link.snapshot!.sizeBytes, (offsetBytes, target) =>
      this.read(link, offsetBytes, target),
    );
  }

  private linkOf(setId: string): Link | undefined {
    return this.chain.links.find((link) => link.snapshot?.setId === setId);
  }

  /**
   * Reads the original first and looks for old blocks afterwards. A block is in a file before it is
   * overwritten, so whatever a racing write spoiled in the first step is replaced in the second.
   */
  private async read(link: Link, offsetBytes: number, target: Buffer): Promise<void> {
    const { blockBytes } = this.saver;
    const first = Math.floor(offsetBytes / blockBytes);
    const count = Math.ceil((offsetBytes + target.length) / blockBytes) - first;
    const holders = (): (OldBlockFile | undefined)[] => {
      const { snapshot } = link;
      const lun = this.original.name;
      if (!snapshot) throw new DeviceError("EIO", `this snapshot of "${lun}" was deleted`);
      const problem = problemOf(snapshot);
      if (problem) throw copyUnusable({ lun, name: snapshot.name }, problem);
      const index = this.chain.links.indexOf(link);
      return Array.from({ length: count }, (_, step) => this.chain.holder(index, first + step));
    };
    let files = holders();
    if (files.includes(undefined)) {
      await this.original.device.read(offsetBytes, target);
      files = holders();
    }
    const overlay = async (file: OldBlockFile, block: number): Promise<void> => {
      const data = await file.read(block);
      if (!data) throw blockDamaged(file, block);
      const start = block * blockBytes - offsetBytes;
      data.copy(target, Math.max(0, start), Math.max(0, -start));
    };
    await settle(files.map((file, step) => file && overlay(file, first + step)));
  }
}
