import { basename } from "node:path";
import { z } from "zod";
import { DeviceError, errorMessage, RetrolunError } from "../../protocol/errors.js";
import { describeLun } from "../copies.js";
import type { LunInformation } from "../provider.js";
import type { Original } from "./copy-maker.js";
import { ImageDevice } from "./image-device.js";
import type { Image, Images } from "./images.js";
import { isDamage, type LunFiles } from "./lun-files.js";
import { closedMirror, type MirrorInfo } from "./mirror/mirror.js";
import { Mirrors } from "./mirror/mirrors.js";
import { Snapshots } from "./old-blocks/snapshots.js";

export const RECORD_SUFFIX = "lun";
/** Exists only between a clean stop and the next start. */
const CLOSED_SUFFIX = "closed";

export const lunRecord = z.object({
  name: z.string(),
  path: z.string(),
  kind: z.enum(["file", "device"]),
  label: z.string(),
  sizeBytes: z.int().nonnegative(),
  createdTime: z.number(),
});
export type LunRecord = z.infer<typeof lunRecord>;

const closedState = z.object({ stamp: z.string().optional(), mirrors: z.record(z.string(), closedMirror) });

export interface AttachedLunInfo extends Omit<LunRecord, "label"> {
  /** "offline": it could not be opened, and all I/O fails. "failed": a flush failed, and it only reads. */
  readonly state: "ok" | "offline" | "failed";
  readonly problem?: string;
  readonly information: LunInformation;
  /** Where `OldBlockReader` finds the LUN's old blocks. */
  readonly statePrefix: string;
  readonly oldBlockBytes: number;
  readonly mirrors: readonly MirrorInfo[];
}

export interface LunEnvironment {
  readonly files: LunFiles;
  readonly images: Images;
  warn(message: string): void;
}

/** A file or device served in place. Its snapshots and mirrors watch every write, whatever providers are loaded. */
export class AttachedLun {
  readonly device: ImageDevice;
  readonly snapshots: Snapshots;
  readonly mirrors: Mirrors;
  /** False if its own files could not be read, so that nothing is known of its copies. */
  isLoaded = false;
  private readonly image: Image | undefined;
  private lastSeen: { stamp: string | undefined; changeCount: number } | undefined;

  private constructor(
    private readonly environment: LunEnvironment,
    public record: LunRecord,
    source: Image | Error,
  ) {
    const { name, path } = record;
    this.image = source instanceof Error ? undefined : source;
    const offline = (): DeviceError =>
      new DeviceError("EIO", `"${name}" is offline: ${errorMessage(source)}`);
    this.device = new ImageDevice(path, (this.image ?? record).sizeBytes, this.image ?? offline());
    const warn = (message: string): void => environment.warn(`"${name}": ${message}`);
    const original: Original = { name, device: this.device, files: environment.files, warn };
    this.snapshots = new Snapshots(original);
    this.mirrors = new Mirrors(original, environment.images);
    const { saver } = this.snapshots;
    this.device.observer = {
      isPreserved: (offsetBytes, lengthBytes) => saver.isPreserved(offsetBytes, lengthBytes),
      preserve: (offsetBytes, lengthBytes) => saver.preserve(offsetBytes, lengthBytes),
      changed: (offsetBytes, lengthBytes) => this.mirrors.changed(offsetBytes, lengthBytes),
    };
  }

  /** Never fails: a LUN that cannot be opened is offline, and the others are served. */
  static async open(environment: LunEnvironment, record: LunRecord, claimed?: Image): Promise<AttachedLun> {
    const source = claimed ?? (await claimAgain(environment.images, record).catch((error: Error) => error));
    let lun = new AttachedLun(environment, record, source);
    try {
      await lun.load();
    } catch (error) {
      await lun.release();
      lun = new AttachedLun(environment, record, error as Error);
    }
    if (lun.device.unavailable) environment.warn(lun.device.unavailable.message);
    return lun;
  }

  get name(): string {
    return this.record.name;
  }

  get id(): string {
    return basename(this.environment.files.prefix);
  }

  get info(): AttachedLunInfo {
    const { label: _, ...record } = this.record;
    const { failure, unavailable, sizeBytes } = this.device;
    return {
      ...record,
      state: unavailable ? "offline" : failure ? "failed" : "ok",
      problem: failure?.message,
      information: describeLun("attached", [this.id], sizeBytes),
      statePrefix: this.environment.files.prefix,
      oldBlockBytes: this.snapshots.usedBytes,
      mirrors: this.mirrors.list(),
    };
  }

  /** Notices a write by another program, provided that none of ours came since the previous call. */
  async checkUntouched(): Promise<void> {
    const { device, image } = this;
    const { changeCount } = device;
    if (!image || device.unavailable || device.isChanging) return;
    const stamp = await image.stamp();
    if (device.isChanging || device.changeCount !== changeCount) return;
    const isTouched = this.lastSeen?.changeCount === changeCount && this.lastSeen.stamp !== stamp;
    if (isTouched) await this.distrustCopies();
    this.lastSeen = { stamp, changeCount };
  }

  /** Fails if the last writes could not be flushed. */
  async close(): Promise<void> {
    try {
      if (!this.image) return;
      await this.device.stopChanges();
      await this.saveClosedState(this.image).catch((error) =>
        this.environment.warn(`"${this.name}": its mirrors will be synced anew: ${errorMessage(error)}`),
      );
    } finally {
      await this.release();
    }
  }

  /** Removes the daemon's files for this LUN, but never the attached one. */
  async forget(): Promise<void> {
    const { files } = this.environment;
    await this.release();
    await files.remove(RECORD_SUFFIX);
    await files.syncNames();
    await files.removeMatching(() => true);
  }

  private async load(): Promise<void> {
    const { files } = this.environment;
    const { image, record } = this;
    const closed = await files.readState(CLOSED_SUFFIX, closedState).catch((error) => {
      if (isDamage(error)) return undefined;
      throw error;
    });
    await this.snapshots.load();
    await this.mirrors.load(closed?.mirrors ?? {});
    if (image) {
      const stamp = await image.stamp();
      const isSame = image.label === record.label && image.sizeBytes === record.sizeBytes;
      if (closed?.stamp === undefined ? !isSame : closed.stamp !== stamp) await this.distrustCopies();
      if (!isSame) {
        this.record = { ...record, label: image.label, sizeBytes: image.sizeBytes };
        await files.writeState(RECORD_SUFFIX, this.record);
      }
      this.lastSeen = { stamp, changeCount: 0 };
      await files.remove(CLOSED_SUFFIX);
    }
    // Also settles what a killed process left unsynced, which all that follows relies on.
    await files.syncNames();
    await this.snapshots.start();
    await this.mirrors.start();
    this.isLoaded = true;
  }

  private distrustCopies(): Promise<void> {
    const cause = `${this.record.path} was changed by another program`;
    this.environment.warn(`"${this.name}": ${cause}, which spoils any copy-before-write snapshots of it`);
    this.mirrors.distrust(cause);
    return this.snapshots.suspect(this.record.path);
  }

  private async saveClosedState(image: Image): Promise<void> {
    await this.checkUntouched();
    const mirrors = await this.mirrors.settle();
    await image.syncStamp();
    const stamp = await image.stamp();
    // Without a stamp, nothing shows that the original stays as it is while nobody watches.
    if (stamp === undefined) for (const mirror of Object.values(mirrors)) delete mirror?.dirty;
    await this.environment.files.writeState(CLOSED_SUFFIX, { stamp, mirrors });
  }

  private async release(): Promise<void> {
    await this.mirrors.close();
    await this.device.close();
    await this.snapshots.close();
    await this.image?.release();
  }
}

/** Device names can change places at boot, and serving the wrong disk would destroy it. */
async function claimAgain(images: Images, { path, kind, label }: LunRecord): Promise<Image> {
  const image = await images.claim(path);
  if (image.kind === kind && (kind === "file" || image.label === label)) return image;
  await image.release();
  throw new RetrolunError(
    "IMAGE_REPLACED",
    `${path} is not the ${kind} that was attached; put that back, or delete the LUN and attach it again (disks keep their names under /dev/disk/by-id)`,
  );
}
