import assert from "node:assert/strict";
import type { Change, Point, Store } from "../../../../providers/journal/index.js";
import type { Random } from "../../../support/random.js";
import { BLOCK, Content, type Model, type ModelLun, type ModelState } from "./model.js";
import { verifyContent, verifyDiff } from "./verify.js";

/** Edges of leaves and of inner pages, and offsets past 2^32. */
const HOT_BLOCKS = [0, 4, 341, 682, 341 ** 2, 2 ** 20, 341 ** 3];
const SIZES = [0, 700, 9 * BLOCK, 341 * BLOCK, 700 * BLOCK + 123, 341 ** 2 * BLOCK + 5000, 2 ** 48 + 1];
const KEEPS = [0, 3000, 20_000, 86_400_000];

type Effect = (state: ModelState, seq: number) => void;
type Held = [point: Point, content: Content];

function newLun(content: Content, keepMs: number, seq: number): ModelLun {
  return { content, keepMs, deleted: false, historyFromSeq: seq, snapshots: {}, bookmarks: [] };
}

/** Random operations on a store, mirrored in the model. */
export class Workload {
  private held: Held[] = [];

  constructor(
    private readonly store: Store,
    private readonly model: Model,
    private readonly random: Random,
    /** With injected errors, one change at a time, since only then is it known which ones took effect. */
    private readonly maxBurst: number,
    private readonly inBackground: (task: Promise<unknown>) => void,
  ) {}

  step(): Promise<unknown> {
    const { random, model } = this;
    const names = model.liveNames();
    if (names.length === 0) return this.createLun();
    const name = random.pick(names);
    const choices: [number, () => Promise<unknown>][] = [
      [40, () => this.changeData(name)],
      [12, () => this.flush(name)],
      [4, () => this.read(name)],
      [4, () => this.snapshot(names.filter((other) => other === name || random.chance(0.5)))],
      [4, () => this.deleteSnapshot()],
      [3, () => this.bookmark(name)],
      [2, () => this.deleteBookmark()],
      [6, () => this.openPoint()],
      [3, () => this.closePoint()],
      [5, () => this.usePoints()],
      [2, () => this.resize(name)],
      [1, () => this.configure(name)],
      [names.length < 3 ? 2 : 0, () => this.createLun()],
      [names.length / 2, () => this.deleteLun(name)],
      [3, async () => this.inBackground(this.store.collect())],
      [1, () => this.store.collect()],
      [this.store.status().remote ? 6 : 0, async () => this.inBackground(this.sync())],
    ];
    let roll = random.next() * choices.reduce((sum, [weight]) => sum + weight, 0);
    for (const [weight, choice] of choices) {
      roll -= weight;
      if (roll < 0) return choice();
    }
    throw new Error("unreachable");
  }

  /** The model takes every change that reached the journal, also one whose answer is an error. */
  private async record(effects: Effect[], start: () => unknown[], isDurable: boolean): Promise<void> {
    const { store, model } = this;
    const time = store.now();
    const results = await Promise.allSettled(start());
    for (const effect of effects.slice(0, store.status().seq - model.seq)) model.append(time, effect);
    const failure = results.find((result) => result.status === "rejected");
    if (failure) throw failure.reason;
    assert.equal(store.status().seq, model.seq);
    model.answeredSeq = model.seq;
    if (isDurable) model.durableSeq = model.seq;
  }

  private commit(changes: Change[], effect: Effect): Promise<void> {
    const note = {
      kind: "document",
      table: "notes",
      key: `k\t${this.random.below(3)}`,
      value: this.model.seq,
    } as const;
    const withNote: Effect = (state, seq) => {
      effect(state, seq);
      state.documents[note.key] = note.value;
    };
    return this.record([withNote], () => [this.store.commit([...changes, note])], true);
  }

  private range(size: number, maxLength: number): [number, number] {
    const { random } = this;
    const unit = random.pick([1, 512, BLOCK, BLOCK, BLOCK]);
    const centre = random.pick([
      ...HOT_BLOCKS.map((block) => block * BLOCK).filter((byte) => byte < size),
      size,
    ]);
    const near = Math.min(size - 1, Math.max(0, centre + random.between(-2 * BLOCK, 2 * BLOCK)));
    const offset = near - (near % unit);
    return [offset, Math.min(size - offset, unit * random.between(1, Math.ceil(maxLength / unit)))];
  }

  private async changeData(name: string): Promise<void> {
    const { random } = this;
    const { size } = this.model.now.luns[name].content;
    if (size === 0) return this.resize(name);
    const device = this.store.device(name);
    const changes = Array.from({ length: random.between(1, this.maxBurst) }, () => {
      if (random.chance(0.8)) {
        const [offset, length] = this.range(size, random.chance(0.005) ? 40 * BLOCK : 2 * BLOCK);
        const data = random.bytes(length);
        const lent = Buffer.from(data);
        const start = async () => {
          try {
            await device.write(offset, lent);
          } finally {
            lent.fill(0xee);
          }
        };
        return { start, apply: (content: Content) => content.write(offset, data) };
      }
      const [offset, length] = this.range(size, random.pick([BLOCK, 4 * BLOCK, 400 * BLOCK, size]));
      const noHole = random.chance(0.3);
      const start = async () =>
        noHole ? device.zero(offset, length, { noHole }) : device.trim(offset, length);
      return { start, apply: (content: Content) => content.zero(offset, length) };
    });
    const effects = changes.map(({ apply }) => (state: ModelState) => {
      state.luns[name].content = apply(state.luns[name].content);
    });
    await this.record(effects, () => changes.map(({ start }) => start()), false);
  }

  private async flush(name: string): Promise<void> {
    const { model } = this;
    const { answeredSeq } = model;
    const flushing = (async () => {
      await this.store.device(name).flush();
      model.durableSeq = Math.max(model.durableSeq, answeredSeq);
    })();
    if (this.random.chance(0.5)) this.inBackground(flushing);
    else await flushing;
  }

  private async sync(): Promise<void> {
    const { answeredSeq } = this.model;
    await this.store.sync();
    this.model.bucketSeq = Math.max(this.model.bucketSeq, answeredSeq);
  }

  private async read(name: string): Promise<void> {
    const { content } = this.model.now.luns[name];
    if (content.size === 0) return;
    const [offset, length] = this.range(content.size, 5 * BLOCK);
    const found = Buffer.alloc(length, 0xaa);
    await this.store.device(name).read(offset, found);
    assert(found.equals(content.read(offset, length)), `${name} differs near byte ${offset}`);
  }

  private createLun(): Promise<void> {
    const [name, sizeBytes, keepMs] = [
      `lun${this.model.seq}`,
      this.random.pick(SIZES),
      this.random.pick(KEEPS),
    ];
    return this.commit(
      [{ kind: "createLun", name, sizeBytes, keepMs, whenFull: "shorten" }],
      (state, seq) => {
        state.luns[name] = newLun(new Content(sizeBytes), keepMs, seq);
      },
    );
  }

  private deleteLun(name: string): Promise<void> {
    return this.commit([{ kind: "deleteLun", name }], ({ luns }) => {
      luns[name].deleted = true;
      luns[name].bookmarks = luns[name].bookmarks.filter(({ pinned }) => pinned);
    });
  }

  private configure(name: string): Promise<void> {
    const keepMs = this.random.pick(KEEPS);
    return this.commit([{ kind: "configure", name, keepMs }], ({ luns }) => {
      luns[name].keepMs = keepMs;
    });
  }

  private resize(name: string): Promise<void> {
    const size = this.random.pick(SIZES);
    const effect: Effect = ({ luns }) => {
      luns[name].content = luns[name].content.resize(size);
    };
    return this.record([effect], () => [this.store.resize(name, size)], true);
  }

  private snapshot(names: string[]): Promise<void> {
    const name = `s${this.model.seq}`;
    return this.commit(
      names.map((lun) => ({ kind: "snapshot", lun, name, setId: name })),
      ({ luns }, seq) => {
        for (const lun of names) luns[lun].snapshots[name] = { content: luns[lun].content, seq };
      },
    );
  }

  private async deleteSnapshot(): Promise<void> {
    const all = this.store.snapshots().filter(() => this.random.chance(0.4));
    await this.commit(
      all.map(({ lun, name }) => ({ kind: "deleteSnapshot", lun, name })),
      ({ luns }) => {
        for (const { lun, name } of all) delete luns[lun].snapshots[name];
      },
    );
  }

  private bookmark(lun: string): Promise<void> {
    const attributes = { path: `/${this.random.below(3)}`, version: String(this.model.seq) };
    const pinned = this.random.chance(0.3);
    return this.commit([{ kind: "bookmark", lun, attributes, pinned }], ({ luns }, seq) => {
      luns[lun].bookmarks.push({ seq, attributes, pinned, content: luns[lun].content });
    });
  }

  private async deleteBookmark(): Promise<void> {
    const lun = this.random.pick(Object.keys(this.model.now.luns));
    const seq = this.model.now.luns[lun].bookmarks.find(({ pinned }) => pinned)?.seq;
    if (seq === undefined) return;
    await this.commit([{ kind: "deleteBookmark", lun, seq }], ({ luns }) => {
      luns[lun].bookmarks = luns[lun].bookmarks.filter((bookmark) => bookmark.seq !== seq);
    });
  }

  private async openPoint(): Promise<void> {
    const { store, model, random } = this;
    const name = random.pick(Object.keys(model.now.luns));
    const { snapshots, content, deleted } = model.now.luns[name];
    const snapshot = random.pick(Object.keys(snapshots));
    if (snapshot && (deleted || random.chance(0.3))) {
      this.held.push([
        await store.openPoint(name, { kind: "snapshot", name: snapshot }),
        snapshots[snapshot].content,
      ]);
    } else if (!deleted && random.chance(0.3)) {
      this.held.push([store.pin([name])[0], content]);
    } else if (!deleted) {
      const seq = random.between((await store.oldest(name)).seq, model.seq);
      this.held.push([
        await store.openPoint(name, { kind: "seq", seq }),
        model.states[seq].luns[name].content,
      ]);
    }
  }

  private async closePoint(): Promise<void> {
    const [held] = this.held.splice(this.random.below(this.held.length), 1);
    if (!held) return;
    if (this.held.length > 0) await verifyDiff(this.store, this.random.pick(this.held), held);
    const reading = verifyContent(held[0], held[1], `the open point ${held[0].lun}@seq:${held[0].seq}`);
    this.inBackground(reading.finally(() => held[0].close()));
  }

  private async usePoints(): Promise<void> {
    const { random, model } = this;
    const owned = this.held.filter(([point]) => point.lun in model.now.luns);
    if (owned.length === 0) return this.openPoint();
    const [source, content] = random.pick(owned);
    const name = `p${model.seq}`;
    if (random.chance(0.4)) {
      const sources = [...new Map(owned.map((held) => [held[0].lun, held])).values()];
      const reverts = sources.map(([point]): Change => ({ kind: "revert", source: point }));
      return this.commit(reverts, ({ luns }, seq) => {
        for (const [{ lun }, content] of sources) {
          if (luns[lun].deleted) luns[lun].historyFromSeq = seq;
          Object.assign(luns[lun], { content, deleted: false });
        }
      });
    }
    if (random.chance(0.5) || model.liveNames().length > 3) {
      return this.commit([{ kind: "snapshot", lun: source.lun, name, setId: name, source }], ({ luns }) => {
        luns[source.lun].snapshots[name] = { content, seq: source.seq };
      });
    }
    const [keepMs, withSnapshots] = [random.pick(KEEPS), random.chance(0.3)];
    return this.commit(
      [{ kind: "clone", name, source, keepMs, whenFull: "shorten", withSnapshots }],
      ({ luns }, seq) => {
        const inherited = Object.entries(luns[source.lun].snapshots).filter(
          ([, each]) => each.seq <= source.seq,
        );
        luns[name] = {
          ...newLun(content, keepMs, seq),
          snapshots: withSnapshots ? Object.fromEntries(inherited) : {},
        };
      },
    );
  }
}
