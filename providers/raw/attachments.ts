import { randomUUID } from "node:crypto";
import { isAbsolute, join, resolve } from "node:path";
import type { BlockDevice } from "../../protocol/block-device.js";
import { RetrolunError } from "../../protocol/errors.js";
import { ignore, settle, Turns } from "../../protocol/tasks.js";
import { type Clock, systemClock } from "../clock.js";
import type { Disk } from "../disk/disk.js";
import { systemDisk } from "../disk/system-disk.js";
import {
  AttachedLun,
  type AttachedLunInfo,
  type LunEnvironment,
  type LunRecord,
  lunRecord,
  RECORD_SUFFIX,
} from "./attached-lun.js";
import type { Images } from "./images.js";
import { isDamage, LunFiles } from "./lun-files.js";
import type { MirrorInfo } from "./mirror/mirror.js";
import { refuseInside, systemImages } from "./system-images.js";

const MAX_ATTACHED_LUNS = 1024;
const STATE_FILE = /^([0-9a-f-]{36})\./;

export interface AttachmentsOptions {
  /** For old blocks, mirrors and the list of LUNs. The caller sees to it that one process uses it. */
  readonly directory: string;
  /** Nothing inside these may be attached or become a mirror: pass the store's directory. */
  readonly reservedDirectories?: readonly string[];
  readonly onWarning?: (message: string) => void;
  readonly disk?: Disk;
  readonly images?: Images;
  readonly clock?: Clock;
}

/** The attached LUNs of one daemon. It takes any string as a name. */
export class Attachments {
  private readonly luns = new Map<string, AttachedLun>();
  private readonly turns = new Turns();
  private readonly directory: string;
  private readonly disk: Disk;
  private readonly images: Images;

  private constructor(private readonly options: AttachmentsOptions) {
    this.directory = resolve(options.directory);
    this.disk = options.disk ?? systemDisk;
    this.images = options.images ?? systemImages;
  }

  static async open(options: AttachmentsOptions): Promise<Attachments> {
    const attachments = new Attachments(options);
    await attachments.load();
    return attachments;
  }

  list(): AttachedLunInfo[] {
    return this.all().map((lun) => lun.info);
  }

  lun(name: string): AttachedLunInfo | undefined {
    return this.luns.get(name)?.info;
  }

  /** One shared object, until the LUN is detached or reopened. */
  device(name: string): BlockDevice {
    return this.get(name).device;
  }

  /** Durable once it resolves. `path` is absolute; a symbolic link in it is followed anew at each start. */
  attach(name: string, path: string): Promise<AttachedLunInfo> {
    return this.turns.run(async () => {
      if (this.luns.has(name)) throw new RetrolunError("LUN_EXISTS", `"${name}" exists; choose another name`);
      if (this.luns.size >= MAX_ATTACHED_LUNS) {
        throw new RetrolunError(
          "LIMIT_EXCEEDED",
          `${MAX_ATTACHED_LUNS} attached LUNs are the limit; delete one`,
        );
      }
      await this.checkPath(path);
      const image = await this.images.claim(path);
      const { kind, label, sizeBytes } = image;
      const record = {
        name,
        path,
        kind,
        label,
        sizeBytes,
        createdTime: (this.options.clock ?? systemClock).now(),
      };
      const environment = this.environment(randomUUID());
      try {
        if (sizeBytes === 0)
          throw new RetrolunError("IMAGE_UNUSABLE", `${path} is empty; size it with "truncate -s"`);
        await environment.files.writeState(RECORD_SUFFIX, record);
      } catch (error) {
        await image.release();
        await environment.files.removeMatching(() => true).catch(ignore);
        throw error;
      }
      return this.add(environment, record, image);
    });
  }

  /** Flushes the file and leaves it be. Mirrors are removed; snapshots must have been deleted. */
  detach(name: string): Promise<void> {
    return this.turns.run(async () => {
      const lun = this.get(name);
      const copy = [...lun.snapshots.copies(), ...lun.mirrors.copies()][0];
      if (copy) {
        const message = `"${name}" has snapshots, such as "${name}@${copy.name}"; delete them first`;
        throw new RetrolunError("LUN_HAS_SNAPSHOTS", message);
      }
      for (const mirror of lun.mirrors.list()) await lun.mirrors.remove(mirror.id);
      if (!lun.device.failure) await lun.device.stopChanges();
      await lun.forget();
      this.luns.delete(name);
    });
  }

  /** Tries an offline LUN again. Its open copies fail from then on, and must be opened anew. */
  reopen(name: string): Promise<AttachedLunInfo> {
    return this.turns.run(async () => {
      const lun = this.get(name);
      if (!lun.device.unavailable) return lun.info;
      await lun.close();
      const environment = this.environment(lun.id);
      return this.add(environment, lun.record);
    });
  }

  /** For a user who knows that only a file's time changed, as after `touch` or a copy without `-p`. */
  async trustSnapshots(name: string): Promise<void> {
    const lun = this.get(name);
    if (lun.device.unavailable) throw lun.device.unavailable;
    await lun.checkUntouched();
    await lun.snapshots.suspect(undefined);
    await lun.mirrors.trustCopies();
  }

  /** Starts syncing a new file, at `path` or among the daemon's own. An existing file is refused. */
  addMirror(name: string, path?: string): Promise<MirrorInfo> {
    return this.turns.run(async () => {
      const { device, mirrors } = this.get(name);
      if (device.failure) throw device.failure;
      if (path !== undefined) await this.checkPath(path);
      return mirrors.add(path);
    });
  }

  async removeMirror(name: string, idOrPath: string): Promise<void> {
    await this.get(name).mirrors.remove(idOrPath);
  }

  /** Flushes and releases every LUN, also if some fail. */
  close(): Promise<void> {
    return this.turns.run(() => {
      const luns = this.all();
      this.luns.clear();
      return settle(luns.map((lun) => lun.close()));
    });
  }

  /** For the providers. */
  all(): AttachedLun[] {
    return [...this.luns.values()];
  }

  /** For the providers. */
  find(name: string): AttachedLun | undefined {
    return this.luns.get(name);
  }

  get(name: string): AttachedLun {
    const lun = this.luns.get(name);
    if (!lun) throw new RetrolunError("LUN_NOT_FOUND", `there is no attached LUN "${name}"`);
    return lun;
  }

  private async load(): Promise<void> {
    await this.disk.makeDirectory(this.directory);
    const ids = new Set(
      (await this.disk.list(this.directory)).flatMap((name) => STATE_FILE.exec(name)?.[1] ?? []),
    );
    // All records first: a newer format must be refused before anything is changed.
    const records = new Map<LunEnvironment, LunRecord | undefined>();
    for (const environment of [...ids].map((id) => this.environment(id))) {
      try {
        records.set(environment, await environment.files.readState(RECORD_SUFFIX, lunRecord));
      } catch (error) {
        if (!isDamage(error)) throw error;
        environment.warn(`an attached LUN is left out: ${error.message}; attach its file again`);
      }
    }
    for (const [environment, record] of records) {
      if (record) await this.add(environment, record);
      else await environment.files.removeMatching(() => true);
    }
  }

  private async add(...parameters: Parameters<typeof AttachedLun.open>): Promise<AttachedLunInfo> {
    const lun = await AttachedLun.open(...parameters);
    this.luns.set(lun.name, lun);
    return lun.info;
  }

  private environment(id: string): LunEnvironment {
    const files = new LunFiles(this.disk, join(this.directory, id));
    return { files, images: this.images, warn: this.options.onWarning ?? ignore };
  }

  private async checkPath(path: string): Promise<void> {
    if (!isAbsolute(path))
      throw new RetrolunError("IMAGE_UNUSABLE", `cannot use ${path}: give an absolute path`);
    // An offline LUN holds no claim on its file.
    const owner = this.list().find((lun) => lun.path === path);
    if (owner)
      throw new RetrolunError(
        "IMAGE_IN_USE",
        `cannot use ${path}: it is attached already as "${owner.name}"`,
      );
    await refuseInside(path, [this.directory, ...(this.options.reservedDirectories ?? [])]);
  }
}
