import { once } from "node:events";
import { z } from "zod";
import type { Completion } from "../../../protocol/block-device.js";
import { DeviceError, isOutOfSpace, RetrolunError } from "../../../protocol/errors.js";
import { settle, Turns } from "../../../protocol/tasks.js";
import { copyNotFound, NO_PROGRESS, setNotUnderWay } from "../../copies.js";
import type { Progress, TargetDevice } from "../../provider.js";
import { CopyDevice } from "../copy-device.js";
import type { CopyMaker, CopyRecord, Original } from "../copy-maker.js";
import type { Images } from "../images.js";
import type { Follower } from "./follower.js";
import {
  type ClosedMirror,
  Mirror,
  type MirrorInfo,
  type MirrorRecord,
  mirrorRecord,
  mirrorSuffix,
  type Reservation,
} from "./mirror.js";

const SUFFIX = "mirrors";
const MAX_MIRRORS = 8;

/** The mirrors of one LUN. Each holds one copy at a time, and follows the LUN again once that is freed. */
export class Mirrors implements CopyMaker {
  private all: Mirror[] = [];
  private readonly turns = new Turns();

  constructor(
    private readonly original: Original,
    private readonly images: Images,
  ) {}

  get hasSpare(): boolean {
    return this.all.some((mirror) => mirror.isSpare);
  }

  list(): MirrorInfo[] {
    return this.all.map((mirror) => mirror.info);
  }

  async load(closed: Readonly<Record<string, ClosedMirror>>): Promise<void> {
    const records = (await this.original.files.readState(SUFFIX, z.array(mirrorRecord))) ?? [];
    this.all = records.map((record) => new Mirror(this.original, record));
    const changes = await Promise.all(
      this.all.map((mirror) => mirror.open(this.images, closed[mirror.record.id])),
    );
    if (changes.includes(true)) await this.save();
  }

  /** Clears up after a crash, and starts syncing. The state that was loaded must be durable by now. */
  async start(): Promise<void> {
    for (const mirror of this.all)
      if (mirror.record.madeFor && !mirror.record.copy) await this.destroy(mirror);
    const inUse = new Set(this.all.map(({ record }) => mirrorSuffix(record.id)));
    await this.original.files.removeMatching((suffix) => suffix.endsWith(".mirror") && !inUse.has(suffix));
    for (const mirror of this.all) this.resume(mirror);
  }

  changed(offsetBytes: number, lengthBytes: number): Completion {
    if (this.all.length === 0) return undefined;
    const copies = this.all.map(({ follower }) => follower?.changed(offsetBytes, lengthBytes));
    return copies.some((copy) => copy !== undefined) ? settle(copies) : undefined;
  }

  /** The original has changes that were not seen. */
  distrust(cause: string): void {
    for (const { follower } of this.all) follower?.fail(new Error(cause));
  }

  trustCopies(): Promise<void> {
    return this.turns.run(() => {
      for (const { record } of this.all) delete record.copy?.suspectPath;
      return this.save();
    });
  }

  add(path: string | undefined): Promise<MirrorInfo> {
    return this.turns.run(async () => {
      const mirror = await this.create({ path });
      this.resume(mirror);
      return mirror.info;
    });
  }

  /** Also removes the file. */
  remove(idOrPath: string): Promise<void> {
    return this.turns.run(async () => {
      const { name } = this.original;
      const mirror = this.all.find(({ record, path }) => record.id === idOrPath || path === idOrPath);
      if (!mirror) throw new RetrolunError("MIRROR_NOT_FOUND", `"${name}" has no mirror ${idOrPath}`);
      if (mirror.setId) {
        throw new RetrolunError(
          "MIRROR_IN_USE",
          `${mirror.path} holds a snapshot of "${name}"; delete that first`,
        );
      }
      await this.destroy(mirror);
    });
  }

  /** Writes must have stopped. Returns what the next `load` needs to go on where this stopped. */
  async settle(): Promise<Record<string, ClosedMirror | undefined>> {
    await this.turns.settled();
    return Object.fromEntries(
      await Promise.all(this.all.map(async (mirror) => [mirror.record.id, await mirror.settle()])),
    );
  }

  async close(): Promise<void> {
    await this.turns.settled();
    for (const mirror of this.all) await mirror.close();
  }

  prepare(setId: string, name: string): Promise<void> {
    return this.turns.run(async () => {
      const { failure, sizeBytes } = this.original.device;
      if (failure) throw failure;
      if (this.mirrorOf(setId)) return;
      const mirror = this.all.find(({ isSpare }) => isSpare) ?? (await this.create({ madeFor: setId }));
      mirror.reservation = { copy: { setId, name, sizeBytes }, ended: new AbortController(), isSplit: false };
      void mirror.follower!.follow();
    });
  }

  progress(setId: string): Progress {
    return this.mirrorOf(setId)?.follower?.progress ?? NO_PROGRESS;
  }

  async ready(setId: string): Promise<void> {
    const { follower, reservation } = this.reserved(setId);
    if (!follower.failure) await Promise.race([follower.follow(), once(reservation.ended.signal, "abort")]);
    if (reservation.ended.signal.aborted) throw setNotUnderWay(setId);
    if (follower.failure) throw follower.failure;
    // Flushing now leaves little for `finish`, during which applications are frozen.
    await follower.flush();
  }

  commit(setId: string): void {
    const { follower, reservation } = this.reserved(setId);
    follower.split();
    reservation.isSplit = true;
  }

  finish(setId: string): Promise<void> {
    return this.turns.run(async () => {
      const { mirror, follower, reservation } = this.reserved(setId);
      if (!reservation.isSplit) throw setNotUnderWay(setId);
      await follower.flush();
      // Set first: if saving fails, the stored state may name the copy, and an abort must then erase it.
      mirror.record = { ...mirror.record, copy: reservation.copy };
      mirror.reservation = undefined;
      await this.save();
    });
  }

  discard(setId: string, why: "aborted" | "freed"): Promise<void> {
    return this.turns.run(async () => {
      const mirror = this.mirrorOf(setId);
      if (!mirror) return;
      mirror.reservation?.ended.abort();
      // A mirror that nobody added stays only as the LUN's one spare, for a quick resync.
      if (mirror.record.madeFor && (why === "aborted" || this.hasSpare || !mirror.follower)) {
        return this.destroy(mirror);
      }
      if (mirror.record.copy) {
        const freed = { ...mirror.record, copy: undefined, madeFor: undefined };
        try {
          await this.save(this.all.map((other) => (other === mirror ? freed : other.record)));
        } catch (error) {
          if (isOutOfSpace(error) && mirror.record.madeFor) return this.destroy(mirror);
          throw error;
        }
        mirror.record = freed;
      }
      mirror.reservation = undefined;
      this.resume(mirror);
    });
  }

  copies(): CopyRecord[] {
    return this.all.flatMap((mirror) => mirror.copy ?? []);
  }

  open(setId: string): TargetDevice {
    const mirror = this.mirrorOf(setId);
    const copy = mirror?.record.copy;
    const device = mirror?.follower?.device;
    if (!copy || !device) throw copyNotFound({ setId, lun: this.original.name });
    return new CopyDevice(copy.sizeBytes, async (offsetBytes, target) => {
      await device.read(offsetBytes, target);
      if (mirror.record.copy !== copy)
        throw new DeviceError("EIO", `the snapshot on ${mirror.path} was deleted`);
    });
  }

  private mirrorOf(setId: string): Mirror | undefined {
    return this.all.find((mirror) => mirror.setId === setId);
  }

  private reserved(setId: string): { mirror: Mirror; follower: Follower; reservation: Reservation } {
    const mirror = this.mirrorOf(setId);
    if (!mirror?.reservation || !mirror.follower) throw setNotUnderWay(setId);
    return { mirror, follower: mirror.follower, reservation: mirror.reservation };
  }

  /** Without a sound original, the mirror may be the best copy left. */
  private resume(mirror: Mirror): void {
    if (mirror.isSpare && !this.original.device.failure) void mirror.follower!.follow();
  }

  private async create(where: Pick<MirrorRecord, "path" | "madeFor">): Promise<Mirror> {
    if (this.all.length >= MAX_MIRRORS) {
      const message = `"${this.original.name}" has the limit of ${MAX_MIRRORS} mirrors; delete a snapshot that holds one`;
      throw new RetrolunError("LIMIT_EXCEEDED", message);
    }
    const mirror = await Mirror.create(this.original, this.images, where);
    try {
      await this.save([...this.all, mirror].map(({ record }) => record));
    } catch (error) {
      await mirror.destroy();
      throw error;
    }
    this.all.push(mirror);
    return mirror;
  }

  /** The file goes first, which makes room for the new state on a full disk. */
  private async destroy(mirror: Mirror): Promise<void> {
    await mirror.destroy();
    const rest = this.all.filter((other) => other !== mirror);
    await this.save(rest.map(({ record }) => record));
    this.all = rest;
  }

  private save(records: readonly MirrorRecord[] = this.all.map(({ record }) => record)): Promise<void> {
    return this.original.files.writeState(SUFFIX, records);
  }
}
