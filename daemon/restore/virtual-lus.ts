import { randomUUID } from "node:crypto";
import type { BlockDevice } from "../../protocol/block-device.js";
import { counted } from "../../protocol/control/text.js";
import { DeviceError, RetrolunError } from "../../protocol/errors.js";
import type { Change, Point, Store } from "../../providers/journal/index.js";
import { Table } from "../../providers/table.js";
import type { Content, ExportKind, Target } from "../exports/namespace.js";
import { withoutPast } from "../exports/namespace.js";

const IMAGE_PREFIX = ".virtual.";
const MAX_VIRTUAL_LUS = 4096;
/** A host may still remember the last image of a virtual LU for so long. */
const REST_MS = 60_000;

export interface VirtualLu {
  readonly id: string;
  readonly image?: { readonly point: string; readonly time: number; readonly mappedTime: number };
  /** That of the image's LUN when it was mapped. */
  readonly container?: string;
  readonly unmappedTime?: number;
}

function noImage(): never {
  throw new DeviceError("EIO", "no image was mapped to this virtual LU when the connection was opened");
}

/** It has a size, because clients refuse to attach an empty device. */
const NOTHING: BlockDevice = {
  sizeBytes: 1024 * 1024,
  read: noImage,
  write: noImage,
  zero: noImage,
  trim: noImage,
  flush: noImage,
  extents: async () => noImage(),
};

/** The internal LUN that holds a virtual LU's image, while it has one. */
export function imageLunName(name: string): string {
  return IMAGE_PREFIX + name;
}

/** Puts the name of its virtual LU in place of the name of an image's internal LUN. */
export function withoutImagePrefix(name: string): string {
  return name.startsWith(IMAGE_PREFIX) ? name.slice(IMAGE_PREFIX.length) : name;
}

/** Stable export names for restore images. An image is an internal clone that keeps no history. */
export class VirtualLus implements ExportKind {
  private readonly table: Table<VirtualLu>;

  constructor(
    private readonly store: Store,
    private readonly containerOf: (lun: string) => string | undefined,
  ) {
    this.table = new Table(store, "virtual-lus");
  }

  /** Lowest first: `restore2` comes before `restore10`. */
  names(): string[] {
    const sortable = (name: string): string => name.replace(/\d+/g, (digits) => digits.padStart(128, "0"));
    return [...this.table.rows.keys()]
      .map((name) => ({ name, key: `${sortable(name)} ${name}` }))
      .sort((one, other) => (one.key < other.key ? -1 : 1))
      .map(({ name }) => name);
  }

  find(name: string): Target | undefined {
    const row = this.table.rows.get(name);
    if (!row) return undefined;
    // A connection keeps the device that it opened, so a later map does not change what it sees.
    const open = (): Content => ({ device: this.device(name), writable: true });
    return withoutPast({ name, id: `virtual/${row.id}`, noun: "virtual LU" }, open);
  }

  get(name: string): VirtualLu {
    const row = this.table.rows.get(name);
    if (row) return row;
    throw new RetrolunError(
      "VIRTUAL_NOT_FOUND",
      `there is no virtual LU "${name}"; see "retrolun virtual list"`,
    );
  }

  device(name: string): BlockDevice {
    return this.get(name).image ? this.store.device(imageLunName(name)) : NOTHING;
  }

  /** The container whose hosts hold for the image: that of its LUN, also once the LUN is gone. */
  containerOfImage(name: string): string | undefined {
    const { image, container } = this.table.rows.get(name) ?? {};
    if (!image) return undefined;
    const source = this.store.lun(image.point.slice(0, image.point.indexOf("@")));
    // Ids ascend, so a LUN that is younger than the image has only inherited the name.
    const isSource = source !== undefined && source.id < this.store.lun(imageLunName(name))!.id;
    return (isSource ? this.containerOf(source.name) : undefined) ?? container;
  }

  create(names: readonly string[]): Change[] {
    if (this.table.rows.size + names.length > MAX_VIRTUAL_LUS) {
      throw new RetrolunError(
        "LIMIT_EXCEEDED",
        `a daemon has at most ${MAX_VIRTUAL_LUS} virtual LUs; delete some`,
      );
    }
    return names.map((name) => this.table.put(name, { id: randomUUID() }));
  }

  remove(name: string): Change {
    this.requireEmpty(name);
    return this.table.remove(name);
  }

  /** The named ones if they are free; with none named, the lowest that are free and have rested. */
  choose(count: number, named: readonly string[]): readonly string[] {
    for (const name of named) this.requireEmpty(name);
    if (named.length > 0) return named;
    const free = this.names().filter((name) => !this.get(name).image);
    const rested = free.filter(
      (name) => (this.get(name).unmappedTime ?? -Infinity) + REST_MS <= this.store.now(),
    );
    if (rested.length >= count) return rested.slice(0, count);
    const wayOut =
      free.length >= count
        ? "others were used in the last minute, so wait or name them"
        : 'unmap some, or add more with "retrolun virtual create NAME"';
    const message = `this needs ${counted(count, "free virtual LU")}, and found ${rested.length}; ${wayOut}`;
    throw new RetrolunError("NO_FREE_VIRTUAL", message);
  }

  map(name: string, source: Point): Change[] {
    const image = {
      point: `${source.lun}@seq:${source.seq}`,
      time: source.time,
      mappedTime: this.store.now(),
    };
    return [
      { kind: "clone", name: imageLunName(name), source, keepMs: 0, whenFull: "shorten" },
      this.table.put(name, { id: this.get(name).id, image, container: this.containerOf(source.lun) }),
    ];
  }

  unmap(name: string): Change[] {
    const { id, image } = this.get(name);
    if (!image) return [];
    return [
      { kind: "deleteLun", name: imageLunName(name) },
      this.table.put(name, { id, unmappedTime: this.store.now() }),
    ];
  }

  private requireEmpty(name: string): void {
    const { image } = this.get(name);
    if (!image) return;
    const message = `virtual LU "${name}" holds ${image.point}; first run "retrolun virtual unmap ${name}"`;
    throw new RetrolunError("VIRTUAL_IN_USE", message);
  }
}
