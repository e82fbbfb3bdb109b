import { errorCode, errorMessage } from "../../protocol/errors.js";
import { Slicer } from "../../protocol/tasks.js";
import type { Pacer } from "../disk/pacer.js";
import type { Engine } from "./engine.js";
import { isDamage, Unreachable } from "./errors.js";
import type { BlockList } from "./log/checked-blocks.js";
import { blockAt } from "./log/checksum.js";
import { recordsOf } from "./log/scan.js";
import { BLOCK_BYTES } from "./log/segment.js";
import type { Image, Lun } from "./luns/lun.js";
import { Spans } from "./luns/spans.js";
import { inOrder } from "./luns/state.js";
import { BLOCKS_AT_HEIGHT, entryIndex, FANOUT, HOLE, isAddress } from "./map/page.js";
import { Root } from "./map/root.js";
import { differs, MapWalker } from "./map/walk.js";
import type { Damage, ScrubReport } from "./types.js";

const MAX_LISTED = 1000;

/** A data block or a map page that cannot be read, and the blocks of a LUN that it stands for. */
interface Fault {
  readonly address: number;
  readonly firstBlock: number;
  readonly blockCount: number;
}

/** Reads everything that some point needs. Clients and the collector go on meanwhile. */
export class Scrub {
  private readonly report = {
    checkedBytes: 0,
    damage: [] as Damage[],
    problems: [] as string[],
    truncated: false,
  };
  private readonly slicer: Slicer;
  private readonly walker: MapWalker;
  private readonly pacer: Pacer;
  private readonly buffer = Buffer.allocUnsafe(FANOUT * BLOCK_BYTES);
  /** The map checked last, pinned, and its faults. Only what the next one has besides is read. */
  private previous: Image | undefined;
  private faults: Fault[] = [];

  constructor(private readonly engine: Engine) {
    this.slicer = new Slicer(engine.closing.signal);
    // The cache may hold a good copy of a page that is damaged on the disk.
    this.walker = new MapWalker({ peek: (ref, pacer) => engine.pages.reread(ref, pacer) }, this.slicer);
    this.pacer = this.walker.pacer;
  }

  async run(): Promise<ScrubReport> {
    const { state, log, catalog } = this.engine;
    await this.checkRecords();
    try {
      for (const lun of [...state.byId.values()]) {
        const { name } = lun.info;
        await this.checkHistory(lun).catch((error) => this.noteProblem(error));
        for (const snapshot of inOrder(lun.snapshots.values())) {
          if (lun.snapshots.get(snapshot.name) === snapshot)
            await this.checkImage(name, `${name}@${snapshot.name}`, snapshot);
        }
        for (const image of lun.pins.values()) await this.checkImage(name, `${name}@seq:${image.seq}`, image);
        await this.checkImage(name, name, lun.image({ seq: log.seq, time: 0 }));
      }
    } finally {
      if (this.previous) state.openImages.delete(this.previous);
    }
    await catalog.verify().catch((error) => this.noteProblem(error));
    return this.report;
  }

  private async checkHistory(lun: Lun): Promise<void> {
    const { history, catalog } = this.engine;
    const { id, name } = lun.info;
    for (let doneSeq = 0, { changedSeq } = lun; Math.max(doneSeq, lun.floor.seq) < changedSeq; ) {
      const afterSeq = Math.max(doneSeq, lun.floor.seq);
      const isKept = (): boolean => lun.floor.seq <= afterSeq;
      try {
        const span = (await new Spans(catalog, lun).afterSeq(afterSeq))!;
        if (!isKept()) continue;
        doneSeq = span.lastSeq;
        const image = { ...span.before, lunId: id, root: Root.from(span.root), sizeBytes: span.sizeBytes };
        await this.checkImage(name, `${name}@seq:${image.seq}`, image);
        let checkedSeq = 0;
        if (span.writtenBlocks === 0) continue;
        await history.replay(lun, span, { seq: span.lastSeq }, (record) => {
          if (record.seq === checkedSeq) return undefined;
          checkedSeq = record.seq;
          const addresses = Float64Array.from(
            { length: record.blockCount },
            (_, index) => record.address + index,
          );
          const checksums = Uint32Array.from({ length: record.blockCount }, (_, index) =>
            record.checksumOf(index),
          );
          return this.eachBadBlock({ addresses, checksums }, (index) => {
            const fault = { address: addresses[index]!, firstBlock: record.targetOf(index), blockCount: 1 };
            if (isKept()) this.noteDamage(name, `${name}@seq:${record.seq}`, fault, span.sizeBytes);
          });
        });
      } catch (error) {
        if (!isKept()) continue;
        if (doneSeq <= afterSeq) throw error;
        this.noteProblem(error, `the history of "${name}" from record ${afterSeq} to ${doneSeq}: `);
      }
    }
  }

  private async checkImage(lun: string, point: string, image: Image): Promise<void> {
    const { openImages } = this.engine.state;
    const { previous } = this;
    this.previous = { ...image };
    openImages.add(this.previous);
    try {
      const faults: Fault[] = [];
      for (const fault of this.faults) if (await this.reaches(image.root, fault)) faults.push(fault);
      const note = (fault: Fault): void => {
        if (faults.length < MAX_LISTED) faults.push(fault);
        else this.report.truncated = true;
      };
      await this.walker.walk(image.root, previous ? [previous.root] : [], {
        enter: ({ address }) => address > 1,
        unreadable: ({ address }, firstBlock, blockCount) => note({ address, firstBlock, blockCount }),
        leaf: (page, others, firstBlock) => {
          const addresses = page.addresses.map((address, index) =>
            differs(page, others, index) ? address : HOLE,
          );
          const list = { addresses, checksums: page.checksums };
          return this.eachBadBlock(list, (index) =>
            note({ address: addresses[index]!, firstBlock: firstBlock + index, blockCount: 1 }),
          );
        },
      });
      this.faults = [...new Map(faults.map((fault) => [fault.address, fault])).values()];
      this.faults.sort((one, other) => one.firstBlock - other.firstBlock);
      for (const fault of this.faults) this.noteDamage(lun, point, fault, image.sizeBytes);
    } finally {
      if (previous) openImages.delete(previous);
    }
  }

  private async reaches(root: Root, { address, firstBlock }: Fault): Promise<boolean> {
    if (firstBlock >= BLOCKS_AT_HEIGHT[root.height]!) return false;
    await this.slicer.pause();
    let ref = root.ref();
    try {
      for (let height = root.height; height > 0 && ref.address !== address; height--) {
        ref = (await this.engine.pages.peek(ref, this.pacer)).childRef(entryIndex(firstBlock, height));
      }
    } catch {
      // The page above it is a fault of its own.
    }
    return ref.address === address;
  }

  private async eachBadBlock(list: BlockList, report: (index: number) => void): Promise<void> {
    const { addresses } = list;
    const isReadable = async (first: number, count: number): Promise<boolean> => {
      try {
        await this.engine.blocks.read(list, first, blockAt(this.buffer, 0, count), this.pacer);
        return true;
      } catch (error) {
        if (!isDamage(error)) throw error;
        return false;
      }
    };
    for (let first = 0; first < addresses.length; first++) {
      if (!isAddress(addresses[first]!)) continue;
      let count = 1;
      while (count < FANOUT && isAddress(addresses[first + count] ?? HOLE)) count++;
      this.report.checkedBytes += count * BLOCK_BYTES;
      if (!(await isReadable(first, count))) {
        for (let index = first; index < first + count; index++)
          if (!(await isReadable(index, 1))) report(index);
      }
      first += count - 1;
      await this.slicer.pause();
    }
  }

  /** A damaged record matters to recovery and to the collector even if no point needs it. */
  private async checkRecords(): Promise<void> {
    const { segments } = this.engine.log;
    for (const file of segments.between(0, Infinity)) {
      const isInUse = (): boolean => segments.at(file.segment.start) === file;
      const check = async (): Promise<void> => {
        for await (const _ of isInUse() ? recordsOf(file) : []) await this.slicer.pause();
      };
      try {
        await check().catch(async (error) =>
          (await this.engine.blocks.mend?.([file.segment.start], error)) ? check() : Promise.reject(error),
        );
      } catch (error) {
        if (isInUse()) this.noteProblem(error);
      }
    }
  }

  private noteDamage(lun: string, point: string, { firstBlock, blockCount }: Fault, sizeBytes: number): void {
    const { damage } = this.report;
    const offset = firstBlock * BLOCK_BYTES;
    const length = Math.min(blockCount * BLOCK_BYTES, sizeBytes - offset);
    const last = damage.at(-1);
    if (length <= 0 || (last?.point === point && last.offset === offset)) return;
    if (last?.point === point && last.offset + last.length === offset) {
      damage[damage.length - 1] = { ...last, length: last.length + length };
    } else if (damage.length < MAX_LISTED) damage.push({ lun, point, offset, length });
    else this.report.truncated = true;
  }

  private noteProblem(error: unknown, context = ""): void {
    if (errorCode(error) === "ESHUTDOWN" || error instanceof Unreachable) throw error;
    if (this.report.problems.length < MAX_LISTED) this.report.problems.push(context + errorMessage(error));
    else this.report.truncated = true;
  }
}
