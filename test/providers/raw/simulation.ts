import assert from "node:assert/strict";
import { OldBlockReader } from "../../../providers/raw/index.js";
import { MemoryDevice } from "../../support/memory-device.js";
import { Random } from "../../support/random.js";
import { systemError } from "../../support/simulated-disk.js";
import { contentOf, copyContent, diskWithImage, IMAGE, openSimulated, putFile } from "./rig.js";

const SIZE_BYTES = 7 * 4096 + 700;
const LIVES = 8;

/** One attached LUN through several crashes, against a model of every byte. */
export class Simulation {
  cuts = 0;
  private readonly random;
  private disk;
  private rig;
  private live;
  /** After a power cut each byte is as in `flushed` or as in one of `unflushed`. */
  private flushed;
  private unflushed = [];
  /** By set. `state` is "sure", "making" or "freeing"; a copy that is not here must not exist. */
  private readonly copies = new Map();
  private faultCount = 0;
  private faultsArmed = false;
  private mustReboot = false;
  private serial = 0;

  constructor(
    seed,
    private readonly ignoresSync = undefined,
  ) {
    this.random = new Random(seed);
  }

  async run() {
    // The pacer's clock, so that the seed also decides between inline I/O and the thread pool.
    let time = 0;
    performance.now = () => (time += this.random.chance(0.3) ? 8 : 0);
    try {
      await this.runLives();
    } finally {
      delete performance.now;
    }
  }

  private async runLives() {
    this.live = Buffer.from(this.random.bytes(SIZE_BYTES)).fill(0, 4096, 8192);
    this.flushed = Buffer.from(this.live);
    this.disk = await diskWithImage(this.random, this.live);
    this.disk.ignoresSync = this.ignoresSync;
    await (await openSimulated(this.disk)).attachments.attach("a", IMAGE);
    this.disk = this.disk.reboot();
    for (let life = 0; life < LIVES; life++) {
      await this.liveOnce();
      const isKill = !this.mustReboot && this.random.chance(0.3);
      this.disk = isKill ? this.disk.afterKill() : this.disk.reboot();
      if (!isKill) this.cuts++;
      this.mustReboot = false;
      if (!isKill || this.unflushed.length > 0) this.adoptImage(isKill);
    }
    await this.finish();
  }

  private async liveOnce() {
    const { random, disk } = this;
    let stepsLeft = random.pick([25, 120, 300]);
    stepsLeft = random.between(1, stepsLeft);
    const faultChance = random.pick([0, 0, 0.01, 0.05]);
    const cutsAt = random.pick(["", "", "sync", "syncDirectory"]);
    disk.beforeStep = ({ kind, path }) => {
      if (!this.faultsArmed) return;
      const isSync = kind.startsWith("sync");
      if (--stepsLeft <= 0 && kind.startsWith(cutsAt)) return disk.cutPower();
      if (!random.chance(isSync ? faultChance * 2 : faultChance)) return;
      this.faultCount++;
      // Linux then shows pages that the medium lacks, and only a reboot tells the truth about the image.
      if (kind === "sync" && path === IMAGE) this.mustReboot = true;
      throw systemError(random.pick(["EIO", "ENOSPC"]), path);
    };
    this.faultsArmed = random.chance(0.3);
    const faultsBefore = this.faultCount;
    this.rig = await this.attempt(() => openSimulated(disk));
    if (!disk.powered || this.faultCount > faultsBefore) return;
    await this.unarmed(() => this.verifyCopies());
    this.faultsArmed = true;
    while (disk.powered && !this.mustReboot) {
      if (random.chance(0.03)) return this.stopCleanly();
      const actions = [
        this.change,
        this.change,
        this.change,
        this.snapshot,
        this.snapshot,
        this.free,
        this.flush,
      ];
      await (random.chance(0.04) ? this.addMirror : random.pick(actions)).call(this);
    }
  }

  /** Only an injected fault excuses a failure. Background work may have met it earlier. */
  private async attempt(action) {
    const faultsBefore = this.faultCount;
    try {
      return (await action()) ?? true;
    } catch (error) {
      const isExcused = !this.disk.powered || this.faultCount > faultsBefore || this.mustReboot;
      const isMirrorTrouble =
        error.reason === "MIRROR_FAILED" ? this.faultCount > 0 : error.reason === "LIMIT_EXCEEDED";
      if (error instanceof assert.AssertionError || !(isExcused || isMirrorTrouble)) throw error;
      return undefined;
    }
  }

  private async unarmed(action) {
    this.faultsArmed = false;
    await this.attempt(action);
  }

  private adoptImage(stillUnflushed) {
    const found = this.disk.contents(IMAGE);
    if (!found.equals(this.live)) {
      for (let at = 0; at < SIZE_BYTES; at++) {
        if (found[at] === this.flushed[at]) continue;
        const isWritten = this.unflushed.some(({ offset, data }) => data[at - offset] === found[at]);
        if (!isWritten) assert.fail(`byte ${at} was never written, or is older than a flush`);
      }
    }
    this.live = Buffer.from(found);
    if (!stillUnflushed) this.noteFlushed();
  }

  private noteFlushed() {
    this.flushed = Buffer.from(this.live);
    this.unflushed = [];
  }

  /** Overlapping changes, all under way at once, and racing with a read of a copy. */
  private async change() {
    const { random } = this;
    const { device } = this.rig;
    const reading = this.readSomeCopy();
    const changes = Array.from({ length: random.between(1, 4) }, () => {
      const offset = random.below(SIZE_BYTES);
      const length = random.between(1, Math.min(SIZE_BYTES - offset, random.pick([600, 9000])));
      const kind = random.pick(["write", "write", "write", "zero", "trim"]);
      const data = kind === "write" ? random.bytes(length) : Buffer.alloc(length);
      this.unflushed.push({ offset, data });
      data.copy(this.live, offset);
      return this.attempt(() => device[kind](offset, kind === "write" ? data : length));
    });
    const [, ...results] = await Promise.all([reading, ...changes]);
    if (results.includes(undefined)) this.adoptImage(true);
    else assert.ok(this.disk.contents(IMAGE).equals(this.live), "changes took effect out of order");
  }

  private async flush() {
    if (await this.attempt(() => this.rig.device.flush())) this.noteFlushed();
  }

  private sureCopy() {
    return this.random.pick([...this.copies.values()].filter(({ state }) => state === "sure"));
  }

  private async readSomeCopy() {
    const copy = this.sureCopy();
    if (copy) await this.attempt(() => this.verify(copy));
  }

  private async verify({ kind, setId, content }) {
    const found = await copyContent(this.rig[kind], { setId, lun: "a" });
    assert.ok(found.equals(content), `the ${kind} copy ${setId} changed`);
  }

  private async snapshot() {
    if (this.copies.size >= 5) return this.free();
    const kind = this.random.pick(["cbw", "cbw", "mirror"]);
    const provider = this.rig[kind];
    const setId = `set-${++this.serial}`;
    const copy = { kind, setId, state: "making", content: undefined };
    const isMade = await this.attempt(async () => {
      await provider.beginPrepare(setId, [{ lun: "a", name: setId }]);
      await Promise.all([this.change(), Promise.allSettled([provider.endPrepare(setId)])]);
      await provider.endPrepare(setId);
      await provider.preCommit(setId);
      if (this.random.chance(0.5)) await this.change();
      provider.commit(setId);
      copy.content = Buffer.from(this.live);
      if (this.random.chance(0.5)) await this.change();
      if (this.random.chance(0.15)) return false;
      this.copies.set(setId, copy);
      await provider.postCommit(setId);
      return true;
    });
    if (isMade) copy.state = "sure";
    else await this.remove(copy, () => provider.abort(setId));
  }

  private async free() {
    const copy = this.sureCopy();
    if (!copy) return;
    const freeing = this.remove(copy, () => this.rig[copy.kind].freeLun({ setId: copy.setId, lun: "a" }));
    await Promise.all([freeing, this.random.chance(0.6) && this.change()]);
  }

  private async remove(copy, action) {
    copy.state = "freeing";
    if (await this.attempt(action)) this.copies.delete(copy.setId);
  }

  private async addMirror() {
    await this.attempt(() => this.rig.attachments.addMirror("a", `/mirrors/${++this.serial}`));
  }

  private async stopCleanly() {
    if (await this.attempt(() => this.rig.attachments.close())) this.noteFlushed();
  }

  private async verifyCopies() {
    assert.equal(this.rig.attachments.lun("a")?.state, "ok");
    const found = new Map();
    for (const kind of ["cbw", "mirror"]) {
      for (const target of await this.rig[kind].targetLuns()) found.set(target.setId, target);
    }
    for (const setId of found.keys()) assert.ok(this.copies.has(setId), `${setId} should not exist`);
    for (const copy of [...this.copies.values()]) {
      const target = found.get(copy.setId);
      if (copy.state === "sure" || (target && !(copy.state === "freeing" && target.problem))) {
        await this.verify(copy);
        copy.state = "sure";
      } else await this.remove(copy, () => this.rig[copy.kind].abort(copy.setId));
    }
    const copy = this.sureCopy();
    if (copy?.kind === "cbw") await this.verifyOutboard(copy);
  }

  private async verifyOutboard({ setId, content }) {
    const bulk = new MemoryDevice(await contentOf(this.rig.device));
    const reader = await OldBlockReader.open(this.rig.attachments.lun("a").statePrefix, setId, this.disk);
    await reader.layOver(bulk);
    assert.ok(bulk.bytes.equals(content), `the outboard copy of ${setId} is wrong`);
  }

  /** A stranger's write is noticed, freeing everything leaves nothing, and a detached LUN stays so. */
  private async finish() {
    this.faultsArmed = false;
    this.rig = await openSimulated(this.disk);
    await this.verifyCopies();
    await this.rig.attachments.close();
    this.disk = this.disk.reboot();
    this.disk.ignoresSync = undefined;
    await putFile(this.disk, IMAGE, this.random.bytes(SIZE_BYTES));
    this.disk.ignoresSync = this.ignoresSync;
    this.rig = await openSimulated(this.disk);
    for (const { problem } of await this.rig.cbw.targetLuns()) assert.match(`${problem}`, /another program/);
    for (const { kind, setId } of this.copies.values()) await this.rig[kind].freeLun({ setId, lun: "a" });
    await new Promise(setImmediate);
    assert.deepEqual(
      this.disk.paths().filter((path) => path.endsWith(".old")),
      [],
    );
    await this.rig.attachments.detach("a");
    this.disk = this.disk.reboot();
    assert.deepEqual((await openSimulated(this.disk)).attachments.list(), []);
    assert.deepEqual(
      this.disk.paths().filter((path) => path.startsWith("/state")),
      [],
    );
  }
}
