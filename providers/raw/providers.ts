import { RetrolunError } from "../../protocol/errors.js";
import { settle } from "../../protocol/tasks.js";
import { checkUsable, describeLun, setNotUnderWay, totalProgress } from "../copies.js";
import type {
  Completion,
  CopyId,
  CopyRequest,
  LunInformation,
  Progress,
  Provider,
  ProviderClass,
  TargetDevice,
  TargetLun,
} from "../provider.js";
import type { AttachedLun } from "./attached-lun.js";
import type { Attachments } from "./attachments.js";
import type { CopyMaker } from "./copy-maker.js";

/** Passes each step of a set on to the attached LUNs in it. */
abstract class AttachedProvider implements Provider {
  abstract readonly id: string;
  abstract readonly name: string;
  abstract readonly class: ProviderClass;
  private readonly sets = new Map<string, Set<AttachedLun>>();

  constructor(protected readonly attachments: Attachments) {}

  abstract supports(luns: readonly string[], requested: boolean): Promise<boolean>;
  protected abstract maker(lun: AttachedLun): CopyMaker;

  /** Opening the LUNs has done the recovery. */
  async load(): Promise<void> {}

  async unload(): Promise<void> {
    await settle([...this.sets.keys()].map((setId) => this.abort(setId)));
  }

  async beginPrepare(setId: string, copies: readonly CopyRequest[]): Promise<void> {
    const luns = this.sets.get(setId) ?? new Set();
    this.sets.set(setId, luns);
    await settle(
      copies.map(async ({ lun: lunName, name }) => {
        const lun = this.attachments.get(lunName);
        luns.add(lun);
        await lun.checkUntouched();
        if (this.sets.get(setId) !== luns) throw setNotUnderWay(setId);
        await this.maker(lun).prepare(setId, name);
      }),
    );
  }

  progress(setId: string): Progress {
    return totalProgress([...(this.sets.get(setId) ?? [])].map((lun) => this.maker(lun).progress(setId)));
  }

  async endPrepare(setId: string): Promise<void> {
    await settle(this.lunsOf(setId).map((lun) => this.maker(lun).ready(setId)));
  }

  async preCommit(setId: string): Promise<void> {
    for (const { device } of this.lunsOf(setId)) if (device.failure) throw device.failure;
  }

  commit(setId: string): Completion {
    for (const lun of this.lunsOf(setId)) {
      if (lun.device.isChanging) {
        throw new RetrolunError(
          "WRITES_NOT_DRAINED",
          `"${lun.name}" has writes under way; drain them before commit`,
        );
      }
      this.maker(lun).commit(setId);
    }
    return undefined;
  }

  async postCommit(setId: string): Promise<void> {
    await settle(this.lunsOf(setId).map((lun) => this.maker(lun).finish(setId)));
    this.sets.delete(setId);
  }

  async abort(setId: string): Promise<void> {
    this.sets.delete(setId);
    await settle(this.attachments.all().map((lun) => this.maker(lun).discard(setId, "aborted")));
  }

  async targetLuns(wantedSetId?: string): Promise<TargetLun[]> {
    return this.attachments.all().flatMap((lun) =>
      this.maker(lun)
        .copies()
        .filter(({ setId }) => (wantedSetId ?? setId) === setId)
        .map(({ setId, name, problem, sizeBytes }) => ({
          setId,
          name,
          problem,
          lun: lun.name,
          information: describeLun(`${this.name} copy`, [lun.id, setId], sizeBytes),
        })),
    );
  }

  async locateLuns(copies: readonly CopyId[]): Promise<void> {
    for (const copy of copies) await this.loaded(copy.lun)?.checkUntouched();
    await checkUsable(this, copies);
  }

  async openTarget(copy: CopyId): Promise<TargetDevice> {
    await this.locateLuns([copy]);
    return this.maker(this.attachments.get(copy.lun)).open(copy.setId);
  }

  async lunInformation(lun: string): Promise<LunInformation> {
    return this.attachments.get(lun).info.information;
  }

  async freeLun(copy: CopyId): Promise<void> {
    const lun = this.loaded(copy.lun);
    if (lun) await this.maker(lun).discard(copy.setId, "freed");
  }

  /** A copy that could not be loaded must not pass for one that is gone. */
  private loaded(name: string): AttachedLun | undefined {
    const lun = this.attachments.find(name);
    if (lun && !lun.isLoaded) throw lun.device.unavailable;
    return lun;
  }

  private lunsOf(setId: string): AttachedLun[] {
    const luns = this.sets.get(setId);
    if (!luns) throw setNotUnderWay(setId);
    return [...luns];
  }
}

export class MirrorProvider extends AttachedProvider {
  readonly id = "b3a1f7d2-4c69-4e08-8d35-92e6c07a1f54";
  readonly name = "mirror";
  readonly class = "software";

  async supports(luns: readonly string[], requested: boolean): Promise<boolean> {
    const found = luns.map((name) => this.attachments.find(name));
    return found.every((lun) => lun !== undefined && (requested || lun.mirrors.hasSpare));
  }

  protected maker(lun: AttachedLun): CopyMaker {
    return lun.mirrors;
  }
}

export class CopyBeforeWriteProvider extends AttachedProvider {
  readonly id = "2c8e5b90-d7f3-41a6-b4c2-7e19a8d6503b";
  readonly name = "copy-before-write";
  readonly class = "system";

  async supports(luns: readonly string[]): Promise<boolean> {
    return luns.every((name) => this.attachments.find(name) !== undefined);
  }

  protected maker(lun: AttachedLun): CopyMaker {
    return lun.snapshots;
  }
}
