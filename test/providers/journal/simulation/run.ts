import assert from "node:assert/strict";
import { RetrolunError } from "../../../../protocol/errors.js";
import type { Disk } from "../../../../providers/disk/disk.js";
import { Store } from "../../../../providers/journal/index.js";
import { MemoryStorage, unreliable } from "../../../support/memory-storage.js";
import { Random } from "../../../support/random.js";
import { type DiskStep, SimulatedDisk, systemError } from "../../../support/simulated-disk.js";
import { MemoryDatabases } from "../memory-databases.js";
import { Model } from "./model.js";
import { withSeededTime } from "./seeded-timers.js";
import { verifyStore } from "./verify.js";
import { Workload } from "./workload.js";

const LIVES_PER_SEED = 25;
const MAX_STEPS_PER_LIFE = 40;

/** Rare steps are the delicate ones, so each kind gets its share of the cuts. */
const CUT_TARGETS: [kind: DiskStep["kind"] | undefined, maxCount: number][] = [
  [undefined, 100],
  ["write", 20],
  ["write", 80],
  ["sync", 4],
  ["sync", 15],
  ["syncDirectory", 3],
  ["syncDirectory", 8],
  ["create", 5],
  ["rename", 3],
  ["remove", 3],
];

export interface Tally {
  powerCuts: number;
  kills: number;
  cutsInRecovery: number;
  cutsInCollection: number;
  injectedErrors: number;
  lostRecords: number;
  takeOvers: number;
}

export function newTally(): Tally {
  return {
    powerCuts: 0,
    kills: 0,
    cutsInRecovery: 0,
    cutsInCollection: 0,
    injectedErrors: 0,
    lostRecords: 0,
    takeOvers: 0,
  };
}

/** One store through many lives, each ended by a power cut, a kill or a clean stop. Throws if it breaks a promise. */
export class Simulation {
  private readonly random: Random;
  private readonly model = new Model();
  private disk: SimulatedDisk;
  private databases = new MemoryDatabases();
  private olderDatabases = new MemoryDatabases();
  private time = 1_800_000_000_000;
  private readonly maxBytes: number | undefined;
  /** Whether everything answered must have survived, because the power has stayed on. */
  private wasKilled = false;
  private readonly bucket: MemoryStorage | undefined;
  /** The last machine is gone, and the next must start from the bucket. */
  private isNewMachine = false;
  /** The last life was killed just before a directory sync. The worst that can follow is a cut in recovery. */
  private hasUnsyncedNames = false;
  private cutKind: DiskStep["kind"] | undefined;
  private onRequest: (() => void) | undefined;

  constructor(
    private readonly seed: number,
    private readonly tally: Tally,
    private readonly wrap: (disk: Disk) => Disk = (disk) => disk,
  ) {
    this.random = new Random(seed);
    this.disk = new SimulatedDisk(this.random);
    this.maxBytes = this.random.chance(0.2) ? 1_200_000 : undefined;
    this.bucket = this.random.chance(0.2) ? new MemoryStorage() : undefined;
  }

  run(): Promise<void> {
    return withSeededTime(this.random.pick([0, 1490, 1500]), () => this.liveAll());
  }

  private async liveAll(): Promise<void> {
    let life = 0;
    try {
      for (; life < LIVES_PER_SEED; life++) await this.live();
      this.onRequest = undefined;
      const store = await this.open();
      this.checkPrefix(store);
      await verifyStore(
        store,
        this.model,
        this.random,
        this.seed % 8 === 0 ? 1 : 0.5,
        this.maxBytes !== undefined,
      );
      const { damage, problems } = await store.scrub();
      assert.deepEqual([...damage, ...problems], []);
      await store.close();
    } catch (cause) {
      throw new Error(`seed ${this.seed} failed in life ${life}; replay it with RETROLUN_SEED=${this.seed}`, {
        cause,
      });
    }
  }

  private open(onEvent?: (event) => void): Promise<Store> {
    const { random } = this;
    return Store.open({
      directory: "/store",
      disk: this.wrap(this.disk),
      databases: this.databases,
      clock: { now: () => this.time },
      cacheBytes: random.pick([64, 256, 4096]) * 1024,
      maxBytes: this.maxBytes,
      onEvent,
      remote: this.bucket && {
        storage: unreliable(this.bucket, () => this.onRequest?.()),
        role: this.isNewMachine ? "take-over" : "writer",
        // The smaller has just room for the largest write beside the ballast, the catalog and the frame cache.
        localBytes: random.pick([1_050_000, 9_000_000]),
        key: this.seed % 2 === 0 ? Buffer.alloc(32, 1) : undefined,
      },
      tuning: {
        tickMs: 0,
        segmentBlocks: random.pick([8, 24]),
        intervalRecords: random.pick([6, 20, 1000]),
        surveyAddresses: random.pick([1500, 1e6, 1e6]),
      },
    });
  }

  private checkPrefix(store: Store): void {
    const { model } = this;
    const { seq } = store.status();
    const owedSeq = this.isNewMachine
      ? model.bucketSeq
      : this.wasKilled
        ? model.answeredSeq
        : model.durableSeq;
    if (this.isNewMachine) this.tally.takeOvers++;
    this.isNewMachine = false;
    assert(
      seq >= owedSeq && seq <= model.seq,
      `recovered ${seq} records, not between ${owedSeq} and ${model.seq}`,
    );
    this.tally.lostRecords += model.seq - seq;
    model.cutBackTo(seq);
    model.durableSeq = model.answeredSeq = seq;
    model.passTime(store.now());
    this.wasKilled = true;
  }

  private async live(): Promise<void> {
    const { random, disk, model, tally } = this;
    const errorRate = random.chance(0.2) ? 0.02 : 0;
    const faults = { expected: false, errors: [] as unknown[] };
    const noteError = (error): void => {
      const isFull = this.maxBytes !== undefined && ["ENOSPC", "POINT_EXPIRED"].includes(error.reason);
      const isFault =
        faults.expected &&
        (["EIO", "ENOSPC"].includes(error.code) ||
          ["STORE_DAMAGED", "REMOTE_UNAVAILABLE"].includes(error.reason));
      if (!isFull && !isFault && error.code !== "ESHUTDOWN") faults.errors.push(error);
    };
    let store: Store | undefined;
    const arm = (): void => this.armFaults(errorRate, faults, () => store);
    const armsEarly = random.chance(this.hasUnsyncedNames ? 0.8 : 0.2);
    this.cutKind = undefined;
    this.onRequest = undefined;
    if (armsEarly) arm();
    const background: Promise<unknown>[] = [];
    try {
      store = await this.open(({ level, message }) => {
        if (level !== "info" && !faults.expected && !/full|no answer/.test(message))
          faults.errors.push(new Error(message));
      });
      this.checkPrefix(store);
      await verifyStore(store, model, random, 0.08, this.maxBytes !== undefined);
      if (!armsEarly) arm();
      const maxBurst = errorRate > 0 || this.maxBytes || this.bucket ? 1 : 5;
      const workload = new Workload(store, model, random, maxBurst, (task) =>
        background.push(task.catch(noteError)),
      );
      for (let step = 0; step < MAX_STEPS_PER_LIFE && disk.powered && faults.errors.length === 0; step++) {
        this.time += random.pick([0, 0, 1, 200, 1500, -700]);
        model.passTime(store.now());
        await workload.step().catch(noteError);
      }
    } catch (error) {
      // Only a real fault excuses a failure to open: damage after a crash is a broken promise.
      if (error.reason === "STORE_DAMAGED" && !/simulated/.test(error.message)) throw error;
      noteError(error);
    }
    if (random.chance(0.8)) {
      faults.expected = true;
      disk.cutPower();
    }
    await Promise.all(background);
    await store?.close().then(() => {
      if (disk.powered) model.durableSeq = model.seq;
    }, noteError);
    if (faults.errors.length > 0) throw faults.errors[0];
    const isKill = random.chance(this.cutKind === "syncDirectory" && !this.hasUnsyncedNames ? 0.5 : 0.12);
    this.hasUnsyncedNames = isKill && this.cutKind === "syncDirectory";
    if (!disk.powered) tally[isKill ? "kills" : "powerCuts"]++;
    this.wasKilled &&= isKill;
    this.disk = isKill ? disk.afterKill() : disk.reboot();
    await this.changeIndex();
    if (this.bucket?.keys("manifests/").length && random.chance(0.2)) {
      this.disk = new SimulatedDisk(random);
      this.isNewMachine = true;
    }
  }

  private armFaults(
    errorRate: number,
    faults: { expected: boolean },
    currentStore: () => Store | undefined,
  ): void {
    const { random, disk, tally } = this;
    const [target, maxCount] = this.hasUnsyncedNames ? ["syncDirectory", 4] : random.pick(CUT_TARGETS);
    let remaining = random.between(1, maxCount);
    let fullSteps = 0;
    const outageRate = random.pick([0, 0.05]);
    this.onRequest = () => {
      if (!random.chance(outageRate)) return;
      faults.expected = true;
      if (random.chance(0.2)) disk.cutPower();
      throw new RetrolunError("REMOTE_UNAVAILABLE", "simulated outage");
    };
    disk.beforeStep = ({ kind, path }) => {
      if ((target ?? kind) === kind && --remaining === 0) {
        faults.expected = true;
        this.cutKind = kind;
        if (!currentStore()) tally.cutsInRecovery++;
        else if (currentStore()!.status().collecting) tally.cutsInCollection++;
        return disk.cutPower();
      }
      const canFill = kind === "write" || kind === "create" || kind === "sync";
      const isFull = canFill && kind !== "sync" && fullSteps-- > 0;
      if (!isFull && !random.chance(errorRate)) return;
      faults.expected = true;
      tally.injectedErrors++;
      if (!isFull && !(canFill && random.chance(0.7))) throw systemError("EIO", path);
      if (!isFull) fullSteps = random.below(8);
      throw systemError("ENOSPC", path);
    };
  }

  /** Level is not on the simulated disk, so its fate is drawn apart: whole, behind the log, or lost. */
  private async changeIndex(): Promise<void> {
    const { random } = this;
    if (random.chance(0.05)) this.olderDatabases = await this.databases.copy();
    else if (random.chance(0.1)) this.databases = await this.olderDatabases.copy();
    else if (random.chance(0.03)) await this.databases.destroyIndex();
  }
}
