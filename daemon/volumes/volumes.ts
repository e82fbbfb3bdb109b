import { randomUUID } from "node:crypto";
import type { Selector } from "../../protocol/control/points.js";
import { isoTime } from "../../protocol/control/time.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { Change } from "../../providers/journal/index.js";
import { Table } from "../../providers/table.js";
import type { Content, ExportKind, Target } from "../exports/namespace.js";
import { NO_SNAPSHOTS } from "../exports/namespace.js";
import { openAll } from "../history/points.js";
import type { Guard, Valve } from "../luns/valve.js";
import type { Part } from "../part.js";
import type { Services } from "../services.js";
import { checkLayout, endOf, type Layout, lunsOf, overlap } from "./layout.js";
import { assemble } from "./volume-device.js";

const MAX_VOLUMES = 4096;

/** A volume's layout never changes, so it is also that of its snapshots. */
export interface Volume extends Layout {
  readonly id: string;
  readonly createdTime: number;
  readonly createdSeq?: number;
  /** The ids of its LUNs, so that it never lands on a later LUN of the same name. */
  readonly lunIds: readonly string[];
}

export class Volumes implements ExportKind, Part {
  private readonly table: Table<Volume>;
  private guarded: Valve[] = [];
  /** Volumes on a LUN that is marked read-only. */
  private onReadOnlyLuns = new Set<string>();

  constructor(private readonly services: Services) {
    this.table = new Table(services.store, "volumes");
  }

  async load(): Promise<void> {
    this.applyMarks();
  }

  names(): string[] {
    return [...this.table.rows.keys()].sort();
  }

  volume(name: string): Volume | undefined {
    return this.table.rows.get(name);
  }

  find(name: string): Target | undefined {
    const volume = this.volume(name);
    if (!volume) return undefined;
    return {
      name,
      id: `volume/${volume.id}`,
      noun: "volume",
      ...NO_SNAPSHOTS,
      open: (selector) => this.open(name, volume, selector),
    };
  }

  /** The volumes that have bytes on a LUN. */
  on(lun: string): string[] {
    return this.names().filter((name) => this.volume(name)!.extents.some((extent) => extent.lun === lun));
  }

  /** A LUN counts as a volume that covers it, however it grows. */
  layoutOf(name: string): Layout {
    return this.volume(name) ?? { extents: [{ lun: name, offsetBytes: 0, lengthBytes: Infinity }] };
  }

  shareBytes(one: string, other: string): boolean {
    const others = this.layoutOf(other).extents;
    return this.layoutOf(one).extents.some((extent) => others.some((each) => overlap(extent, each)));
  }

  create(layouts: ReadonlyMap<string, Layout>): Change[] {
    const { namespace, store } = this.services;
    if (this.table.rows.size + layouts.size > MAX_VOLUMES)
      throw new RetrolunError("LIMIT_EXCEEDED", `a daemon has at most ${MAX_VOLUMES} volumes; delete some`);
    const createdSeq = store.status().seq;
    return [...layouts].map(([name, layout]) => {
      const { luns } = this.services;
      namespace.requireFree(name);
      const lunIds = lunsOf(layout).map((lun) => luns.get(lun).id);
      checkLayout(layout, (lun) => luns.valve(lun).sizeBytes);
      return this.table.put(name, {
        ...layout,
        id: randomUUID(),
        createdTime: store.now(),
        createdSeq,
        lunIds,
      });
    });
  }

  remove(name: string): Change {
    return this.table.remove(name);
  }

  /** Throws unless every volume on the LUN fits this size. */
  requireFit(lun: string, sizeBytes: number): void {
    const user = this.on(lun).find((name) =>
      this.volume(name)!.extents.some((extent) => extent.lun === lun && endOf(extent) > sizeBytes),
    );
    if (!user) return;
    const message = `volume "${user}" would lose bytes that it has on LUN "${lun}"; first run "retrolun volume delete ${user}"`;
    throw new RetrolunError("LUN_HAS_VOLUMES", message);
  }

  /** Throws if replacing the LUN's content would get around a volume's mark. */
  requireWritable(lun: string): void {
    const marked = this.on(lun).find((name) => this.isMarked(name));
    if (!marked) return;
    const message = `the read-only volume "${marked}" lies on LUN "${lun}"; first run "retrolun mark ${marked} --no-read-only"`;
    throw new RetrolunError("VOLUME_READ_ONLY", message);
  }

  /** Carries read-only marks from volumes down to their LUNs, and from LUNs up to their volumes. */
  applyMarks(): void {
    const { luns } = this.services;
    const guards = new Map<Valve, Guard[]>(this.guarded.map((valve) => [valve, []]));
    this.onReadOnlyLuns = new Set();
    for (const [name, volume] of this.table.rows) {
      if (lunsOf(volume).some((lun) => this.isMarked(lun))) this.onReadOnlyLuns.add(name);
      if (!this.isMarked(name)) continue;
      for (const extent of volume.extents.filter(({ lun }) => luns.isLive(lun))) {
        const valve = luns.valve(extent.lun);
        guards.set(valve, [...(guards.get(valve) ?? []), { ...extent, volume: name }]);
      }
    }
    for (const [valve, ranges] of guards) valve.guard(ranges);
    this.guarded = [...guards].filter(([, ranges]) => ranges.length > 0).map(([valve]) => valve);
  }

  /** Throws if one of the volume's LUNs is gone, as attached ones are on a machine that took over a bucket. */
  requireLuns(name: string, volume: Volume): void {
    const lost = lunsOf(volume).find(
      (lun, index) => this.services.namespace.find(lun)?.id !== volume.lunIds[index],
    );
    if (lost === undefined) return;
    const message = `the LUN "${lost}" that volume "${name}" was made on is gone; delete the volume and create it again`;
    throw new RetrolunError("LUN_NOT_FOUND", message);
  }

  private isMarked(name: string): boolean {
    const target = this.services.namespace.find(name);
    return target !== undefined && this.services.marks.of(target).readOnly;
  }

  private async open(name: string, volume: Volume, selector: Selector): Promise<Content> {
    if (selector.kind === "bookmark" || selector.kind === "snapshot") {
      const message = `volume "${name}" has no such ${selector.kind}; name one of its snapshots, a time or a record`;
      throw new RetrolunError(selector.kind === "snapshot" ? "SNAPSHOT_NOT_FOUND" : "WRONG_KIND", message);
    }
    const { createdTime, createdSeq = 0 } = volume;
    // Its bytes may have been somebody else's before.
    if (
      (selector.kind === "time" && selector.time < createdTime) ||
      (selector.kind === "seq" && selector.seq < createdSeq)
    ) {
      const message = `volume "${name}" was created at ${isoTime(createdTime)}, and has no past before that`;
      throw new RetrolunError("POINT_EXPIRED", message);
    }
    this.requireLuns(name, volume);
    const luns = lunsOf(volume);
    const opening = luns.map((lun) => this.services.namespace.get(lun).open(selector));
    const isOnReadOnlyLun = (): boolean => this.onReadOnlyLuns.has(name);
    return openAll(opening, (parts, close) => {
      const areWritable = parts.every(({ writable }) => writable);
      return {
        device: assemble(volume, (lun) => parts[luns.indexOf(lun)]!.device),
        get writable(): boolean {
          return areWritable && !isOnReadOnlyLun();
        },
        seq: selector.kind === "now" ? undefined : Math.max(createdSeq, ...parts.map(({ seq }) => seq!)),
        close,
      };
    });
  }
}
