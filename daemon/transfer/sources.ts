import { stat } from "node:fs/promises";
import type { BlockDevice } from "../../protocol/block-device.js";
import type { Result } from "../../protocol/control/methods/index.js";
import { formatPoint, type PointName, parsePoint } from "../../protocol/control/points.js";
import { invalid } from "../../protocol/control/text.js";
import { isoTime } from "../../protocol/control/time.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { DiffPage, Point } from "../../providers/journal/index.js";
import type { Context } from "../control/context.js";
import { openAll } from "../history/points.js";
import { imageLunName } from "../restore/virtual-lus.js";
import type { Services } from "../services.js";
import { HeldExports } from "./held-exports.js";
import type { OwnSnapshots } from "./own-snapshots.js";

type Source = Result<"source.open">["sources"][number];

interface Purpose {
  readonly series?: string;
  readonly outboard: boolean;
}

export interface OpenSource {
  readonly device: BlockDevice;
  /** Of the journal. */
  readonly point?: Point;
  close(): void;
}

/** The LUN of the journal behind a name: its own, or the image in a virtual LU. */
function journalName({ store }: Services, { name, selector }: PointName): string | undefined {
  if (store.lun(name)) return name;
  if (selector.kind !== "now") return undefined;
  return store.lun(imageLunName(name))?.name;
}

/** Any point of any export. What the journal holds is pinned within the call; other live content moves on. */
export async function openSource(services: Services, wanted: PointName): Promise<OpenSource> {
  const target = services.namespace.get(wanted.name);
  const lun = journalName(services, wanted);
  if (lun !== undefined) {
    const point = await services.store.openPoint(lun, wanted.selector);
    return { device: point, point, close: () => point.close() };
  }
  const content = await target.open(wanted.selector);
  return { device: content.device, close: () => content.close?.() };
}

/** For an outboard copy, which would be of the wrong disk if the path had come to mean another file. */
async function attachedFile(
  { attachments, namespace }: Services,
  { name, selector }: PointName,
): Promise<Source["outboard"]> {
  namespace.get(name);
  const lun = selector.kind === "now" ? attachments.find(name) : undefined;
  if (!lun) {
    const message = `an outboard copy is of attached LUNs as they are now; leave out --outboard for "${formatPoint({ name, selector })}"`;
    throw new RetrolunError("WRONG_KIND", message);
  }
  const { path, statePrefix, kind } = lun.info;
  const stats = await stat(path, { bigint: true }).catch(() => undefined);
  if (kind === "file" ? lun.record.label === `${stats?.ino}-${stats?.birthtimeNs}` : stats?.isBlockDevice())
    return { path, statePrefix };
  throw new RetrolunError(
    "IMAGE_UNUSABLE",
    `${path} is no longer what "${name}" serves; put it back, or leave out --outboard`,
  );
}

/** Points that are held still while a command copies them. */
export class Sources {
  private readonly held: HeldExports<OpenSource & { writable: false; base?: string }>;

  constructor(
    private readonly services: Services,
    private readonly snapshots: OwnSnapshots,
  ) {
    this.held = new HeldExports(services, (source) => source.close());
  }

  async open(texts: readonly string[], purpose: Purpose, owner: Context): Promise<Source[]> {
    const { store, namespace } = this.services;
    const now = store.now();
    const asked = texts.map((text) => parsePoint(text, now));
    if (new Set(asked.map(({ name }) => name)).size < asked.length)
      throw invalid("a name is given twice; give one point for each");
    this.held.requireRoom(asked.length);
    const files = purpose.outboard
      ? await Promise.all(asked.map((point) => attachedFile(this.services, point)))
      : [];
    const points = await this.steady(asked, purpose, owner);
    // All are opened in one step, which makes the live ones one moment.
    const opening = points.map((point) => openSource(this.services, point));
    const opened = await openAll(opening, (sources) => sources);
    const exports = opened.map((source, index) => {
      const isBase = source.point && points[index] !== asked[index];
      const base = isBase ? formatPoint(points[index]!) : undefined;
      return this.held.add({ ...source, writable: false, base }, owner);
    });
    return points.map(({ name, selector }, index) => {
      const { device, point } = opened[index]!;
      const target = namespace.get(name);
      const snapshot = selector.kind === "snapshot" ? selector.name : undefined;
      const snapshotId = snapshot && target.snapshotId(snapshot);
      return {
        export: exports[index]!,
        name,
        id: `${store.id}/${target.id}`,
        size: device.sizeBytes,
        time: isoTime(point?.time ?? now),
        seq: point?.lun === name ? point.seq : undefined,
        snapshot: snapshot && snapshotId ? { name: snapshot, id: snapshotId } : undefined,
        outboard: files[index],
      };
    });
  }

  diff(from: string, to: string, offset: number, owner: Context): Promise<DiffPage> {
    const [earlier, later] = [from, to].map((name) => this.held.get(name, owner).point);
    if (earlier && later) return this.services.store.diff(earlier, later, { offset });
    throw new RetrolunError("WRONG_KIND", "only points of the journal can be compared; copy all of it");
  }

  async keep(exports: readonly string[], owner: Context): Promise<void> {
    for (const name of exports) {
      const { base } = this.held.get(name, owner);
      if (base) await this.snapshots.keep(base);
    }
  }

  /** Puts a snapshot in place of each point that cannot be pinned, or that a later backup will build on. */
  private async steady(
    asked: PointName[],
    { series, outboard }: Purpose,
    owner: Context,
  ): Promise<PointName[]> {
    const { store, attachments, volumes, namespace } = this.services;
    for (const { name } of asked) namespace.get(name);
    const isLive = ({ selector }: PointName): boolean => selector.kind === "now";
    const moving = asked.filter(
      (point) => isLive(point) && (attachments.lun(point.name) || volumes.volume(point.name)),
    );
    // Past points are kept by the journal alone, which cannot also hold attached LUNs still or freeze writers.
    const takesPast = !asked.some(isLive);
    const needed = asked.filter((point) => {
      // A second snapshot of a named one would not have its masks.
      if (store.readOnly || point.selector.kind === "snapshot") return false;
      if (store.lun(point.name)?.deleted !== false) return moving.includes(point);
      return isLive(point) ? series !== undefined || moving.length > 0 : series !== undefined && takesPast;
    });
    if (needed.length === 0) return asked;
    const stem = series === undefined ? "transfer" : `backup-${series}`;
    const name = await this.snapshots.take(
      needed.map((point) => point.name),
      stem,
      {
        from: takesPast ? needed.map(formatPoint) : [],
        provider: outboard ? "copy-before-write" : undefined,
      },
    );
    for (const point of needed) owner.onClose(() => this.snapshots.release(`${point.name}@${name}`));
    return asked.map((point) =>
      needed.includes(point) ? { name: point.name, selector: { kind: "snapshot", name } } : point,
    );
  }
}
