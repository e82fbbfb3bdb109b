import { dirname } from "node:path";
import { z } from "zod";
import { errorMessage } from "../../../protocol/errors.js";
import { NO_PROGRESS } from "../../copies.js";
import type { Progress } from "../../provider.js";
import { type CopyRecord, copyRecord, fileId, newFileId, type Original, problemOf } from "../copy-maker.js";
import type { Images } from "../images.js";
import { Follower } from "./follower.js";

export const mirrorRecord = z.object({
  id: fileId,
  /** Absent for a file among the daemon's own. */
  path: z.string().optional(),
  label: z.string(),
  /** The set that it was made for, and ends with if that is aborted. */
  madeFor: z.string().optional(),
  /** Present while it is split off. */
  copy: copyRecord.optional(),
});
export type MirrorRecord = z.infer<typeof mirrorRecord>;

/** What a clean stop knew of a mirror. */
export const closedMirror = z.object({ stamp: z.string().optional(), dirty: z.string().optional() });
export type ClosedMirror = z.infer<typeof closedMirror>;

export interface MirrorInfo extends Progress {
  readonly id: string;
  readonly path: string;
  readonly state: "syncing" | "in sync" | "split" | "failed";
  /** The set whose copy it holds. */
  readonly setId?: string;
  readonly problem?: string;
}

export const mirrorSuffix = (id: string): string => `${id}.mirror`;

/** A set's hold on a mirror, from prepare until it is finished or aborted. */
export interface Reservation {
  readonly copy: CopyRecord;
  readonly ended: AbortController;
  isSplit: boolean;
}

/** One mirror file. Only a file that `create` made is ever written or removed. */
export class Mirror {
  readonly path: string;
  /** Absent if the file is out of reach; `problem` then says why. */
  follower: Follower | undefined;
  reservation: Reservation | undefined;
  private problem: string | undefined;

  constructor(
    private readonly original: Original,
    public record: MirrorRecord,
  ) {
    this.path = record.path ?? original.files.path(mirrorSuffix(record.id));
  }

  static async create(
    original: Original,
    images: Images,
    where: Pick<MirrorRecord, "path" | "madeFor">,
  ): Promise<Mirror> {
    const mirror = new Mirror(original, { id: newFileId(), label: "", ...where });
    const image = await images.create(mirror.path);
    mirror.record.label = image.label;
    mirror.follower = new Follower(original, mirror.path, image, undefined);
    try {
      await original.files.disk.syncDirectory(dirname(mirror.path));
    } catch (error) {
      await mirror.destroy();
      throw error;
    }
    return mirror;
  }

  /** Free for the next set. */
  get isSpare(): boolean {
    return this.follower !== undefined && !this.record.copy && !this.reservation;
  }

  get setId(): string | undefined {
    return (this.record.copy ?? this.reservation?.copy)?.setId;
  }

  get copy(): CopyRecord | undefined {
    const { copy } = this.record;
    return copy && { ...copy, problem: this.problem ?? problemOf(copy) };
  }

  get info(): MirrorInfo {
    const { follower, path, copy, record } = this;
    const problem = copy ? copy.problem : (this.problem ?? follower?.failure?.message);
    const state = problem ? "failed" : copy ? "split" : follower?.isInSync ? "in sync" : "syncing";
    const progress = follower?.progress ?? NO_PROGRESS;
    return { id: record.id, path, state, setId: copy?.setId, problem, ...progress };
  }

  /** Never fails. Returns whether the record changed. */
  async open(images: Images, closed: ClosedMirror | undefined): Promise<boolean> {
    const { copy, label, path } = this.record;
    try {
      const image = await images.claim(this.path);
      const stamp = await image.stamp().catch(() => undefined);
      // The daemon's own files get other labels when its directory is moved to another disk.
      if (image.kind !== "file" || (path !== undefined && image.label !== label)) {
        await image.release();
        throw new Error(
          `${path} is no longer the file that was made as a mirror; put that back, or remove the mirror`,
        );
      }
      const isChanged = closed ? closed.stamp !== stamp : image.sizeBytes !== copy?.sizeBytes;
      this.follower = new Follower(this.original, this.path, image, isChanged ? undefined : closed?.dirty);
      if (!isChanged || !copy || copy.suspectPath) return false;
      copy.suspectPath = this.path;
      return true;
    } catch (error) {
      this.problem = errorMessage(error);
      return false;
    }
  }

  /** Stops following and makes the file durable. `undefined` if nothing can be vouched for. */
  async settle(): Promise<ClosedMirror | undefined> {
    const { follower } = this;
    if (!follower) return undefined;
    try {
      await follower.stop();
      await follower.flush();
      await follower.image.syncStamp();
      return { stamp: await follower.image.stamp(), dirty: follower.savedDirty };
    } catch {
      return undefined;
    }
  }

  async close(): Promise<void> {
    const { follower } = this;
    this.follower = undefined;
    this.problem = `the mirror ${this.path} was closed or removed`;
    await follower?.stop();
    await follower?.device.close();
    await follower?.image.release();
  }

  async destroy(): Promise<void> {
    const isOurs = this.follower !== undefined || this.record.path === undefined;
    await this.close();
    if (isOurs) await this.original.files.disk.remove(this.path);
  }
}
