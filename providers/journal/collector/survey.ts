/**
 * Finds which blocks are needed, and by what. It freezes every root at one instant and walks each against
 * its neighbour, so the cost follows the number of distinct map pages and not the number of snapshots.
 * Whatever is reachable later derives from those roots or is written later, so clients need not stop.
 */

import { ignore, type Slicer } from "../../../protocol/tasks.js";
import type { Catalog } from "../catalog/catalog.js";
import type { Log } from "../log/log.js";
import type { LogRecord } from "../log/record.js";
import { recordsOf } from "../log/scan.js";
import { BLOCK_BYTES, type Segment } from "../log/segment.js";
import type { SegmentFile } from "../log/segment-file.js";
import type { Image, Snapshot } from "../luns/lun.js";
import { Spans } from "../luns/spans.js";
import type { State } from "../luns/state.js";
import { FANOUT, isAddress, UNSAVED } from "../map/page.js";
import { Root } from "../map/root.js";
import { differs, MapWalker } from "../map/walk.js";
import type { Moment, SpaceReport } from "../types.js";
import { Mark, Marks } from "./marks.js";

interface LunView {
  readonly id: number;
  readonly name: string;
  readonly originId: number | undefined;
  readonly head: Root;
  readonly held: (Image | Snapshot)[];
  readonly spans: Spans;
}

/** What a file holds that is still needed. */
export interface FileUse {
  readonly file: SegmentFile;
  readonly neededBlocks: number;
  readonly neededRecordBytes: number;
}

/** Some consecutive files, as many as the marks have memory for. */
export interface SurveyedWindow {
  readonly marks: Marks;
  readonly uses: FileUse[];
}

export class Survey {
  private readonly moment: Moment;
  private readonly luns = new Map<number, LunView>();
  private readonly openImages: Image[];
  private readonly walker: MapWalker;
  private readonly totals = { liveBytes: 0, snapshotBytes: 0, historyBytes: 0, garbageBytes: 0 };
  private readonly snapshots = new Map<string, { uniqueBytes: number; freeableBytes: number }>();
  /** No record up to here is needed. */
  private lowestFloorSeq = Infinity;

  constructor(
    private readonly log: Log,
    state: State,
    catalog: Catalog,
    private readonly slicer: Slicer,
  ) {
    this.moment = { seq: log.seq, time: log.now() };
    this.openImages = [...state.openImages];
    this.walker = new MapWalker(state.pages, slicer);
    for (const lun of state.byId.values()) {
      const { id, name } = lun.info;
      const held = [...lun.snapshots.values(), ...lun.pins.values()];
      const spans = new Spans(catalog, lun);
      this.luns.set(id, { id, name, originId: lun.originId, head: lun.surveyedRoot(), held, spans });
      if (spans.floorSeq < spans.changedSeq)
        this.lowestFloorSeq = Math.min(this.lowestFloorSeq, spans.floorSeq);
    }
  }

  /** Complete once every window has been taken. */
  get report(): SpaceReport {
    return { ...this.moment, ...this.totals, snapshots: this.snapshots };
  }

  needs(record: LogRecord): boolean {
    return record.isHistory && record.seq > (this.luns.get(record.lunId)?.spans.floorSeq ?? Infinity);
  }

  async *windows(maxAddresses: number): AsyncGenerator<SurveyedWindow> {
    // If the filesystem is full, what is still queued goes uncounted.
    await this.log.written()?.catch(ignore);
    const files = this.log.segments.between(0, Infinity);
    const segments = files.map((file) => ({ ...file.segment }));
    for (let first = 0, end = 1; first < files.length; first = end++) {
      while (end < files.length && segments[end]!.end - segments[first]!.start <= maxAddresses) end++;
      const marks = new Marks(segments[first]!.start, segments[end - 1]!.end);
      await this.markMaps(marks);
      const uses: FileUse[] = [];
      for (let index = first; index < end; index++)
        uses.push(await this.useOf(files[index]!, segments[index]!, marks));
      await this.countSnapshots(marks);
      yield { marks, uses };
    }
  }

  private async markMaps(marks: Marks): Promise<void> {
    const markAs = (mark: number) => (address: number) => marks.add(address, mark);
    const markHeld = (address: number): void =>
      marks.add(address, marks.get(address) & Mark.held ? Mark.shared : Mark.held);
    // Clones of one LUN share most with each other, also when it is gone.
    const relatives = new Map<number | undefined, Root>();
    for (const { id, originId, head, held, spans } of this.luns.values()) {
      await this.eachNewBlock(marks, head, [relatives.get(originId)], markAs(Mark.live));
      relatives.set(id, head).set(originId ?? id, head);
      held.sort((one, other) => one.seq - other.seq);
      for (const [index, { root }] of held.entries()) {
        await this.eachNewBlock(marks, root, [held[index - 1]?.root ?? head], markHeld);
      }
      let previous = head;
      for await (const span of spans.from(spans.floorSeq)) {
        const root = Root.from(span.root);
        await this.eachNewBlock(marks, root, [previous], markAs(Mark.history));
        previous = root;
      }
    }
    for (const { lunId, root } of this.openImages) {
      const lun = this.luns.get(lunId);
      const twin = lun?.held.find((image) => image.root === root)?.root;
      await this.eachNewBlock(marks, root, [twin ?? lun?.head], markAs(Mark.held | Mark.shared));
    }
  }

  private async useOf(file: SegmentFile, segment: Segment, marks: Marks): Promise<FileUse> {
    let neededRecordBytes = 0;
    for await (const group of segment.lastSeq > this.lowestFloorSeq ? recordsOf(file) : []) {
      for (const record of group) {
        if (!this.needs(record)) continue;
        neededRecordBytes += record.byteLength;
        for (let index = 0; index < record.blockCount; index++)
          marks.add(record.address + index, Mark.history);
      }
      await this.slicer.pause();
    }
    const { live, held, history } = marks.count(segment);
    this.totals.liveBytes += live * BLOCK_BYTES;
    this.totals.snapshotBytes += held * BLOCK_BYTES;
    this.totals.historyBytes += history * BLOCK_BYTES;
    this.totals.garbageBytes += Math.max(0, segment.blockCount - live - held - history) * BLOCK_BYTES;
    await this.slicer.pause();
    return { file, neededBlocks: live + held + history, neededRecordBytes };
  }

  /** A block is a snapshot's alone if neither neighbour has it and it was marked only once. */
  private async countSnapshots(marks: Marks): Promise<void> {
    for (const { name, head, held } of this.luns.values()) {
      for (const [index, image] of held.entries()) {
        if (!("name" in image)) continue;
        const space = this.snapshots.get(`${name}@${image.name}`) ?? { uniqueBytes: 0, freeableBytes: 0 };
        this.snapshots.set(`${name}@${image.name}`, space);
        await this.eachNewBlock(
          marks,
          image.root,
          [held[index - 1]?.root ?? head, held[index + 1]?.root],
          (address) => {
            const found = marks.get(address);
            if ((found & ~Mark.history) === Mark.held) space.uniqueBytes += BLOCK_BYTES;
            if (found === Mark.held) space.freeableBytes += BLOCK_BYTES;
          },
        );
      }
    }
  }

  /** Visits the addresses of the pages and data that `root` has and the others lack. */
  private async eachNewBlock(
    marks: Marks,
    root: Root,
    others: (Root | undefined)[],
    visit: (address: number) => void,
  ): Promise<void> {
    await this.slicer.pause();
    await this.walker.walk(
      root,
      others.filter((other) => other !== undefined),
      {
        enter({ address }) {
          // A page is written after all that it names, so one below the window leads to nothing in it.
          if (address !== UNSAVED && address < marks.start) return false;
          visit(address);
          return true;
        },
        leaf(page, otherPages) {
          for (let index = 0; index < FANOUT; index++) {
            if (isAddress(page.addresses[index]!) && differs(page, otherPages, index))
              visit(page.addresses[index]!);
          }
          return undefined;
        },
      },
    );
  }
}
