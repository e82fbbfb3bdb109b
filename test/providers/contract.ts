import { randomUUID } from "node:crypto";
import { readdirSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { loadBuiltInProviders } from "../../providers/built-in.js";
import { Store } from "../../providers/journal/index.js";
import { Attachments } from "../../providers/raw/index.js";
import { importProvider } from "../../providers/registry.js";
import { Random } from "../support/random.js";
import { scratchDirectory } from "../support/scratch.js";
import { contentOf, copyContent, takeCopy } from "./raw/rig.js";

const SIZE_BYTES = 256 * 1024;
const STEPS = ["endPrepare", "preCommit", "commit", "postCommit"];

/** A store, attached LUNs and providers in a scratch directory, wired as the daemon wires them. */
export class Host {
  readonly directory = scratchDirectory();
  readonly random = new Random(1);
  store;
  attachments;
  registry;

  constructor(private readonly modulePath = undefined) {
    onTestFinished(() => this.stop(true));
  }

  async start() {
    this.store = await Store.open({ directory: join(this.directory, "store") });
    this.attachments = await Attachments.open({ directory: join(this.directory, "attached") });
    this.registry = await loadBuiltInProviders(
      this.store,
      this.attachments,
      join(this.directory, "providers"),
    );
    if (this.modulePath) await this.registry.load(await importProvider(this.modulePath));
    return this;
  }

  /** Without `unload`, providers get no chance to clear up, as in a crash. */
  async stop(unload) {
    if (unload) await this.registry.unloadAll();
    await this.attachments.close();
    await this.store.close();
  }

  async addLun(name, kind) {
    if (kind === "journal") {
      await this.store.commit([
        { kind: "createLun", name, sizeBytes: SIZE_BYTES, keepMs: 0, whenFull: "refuse" },
      ]);
    } else {
      writeFileSync(join(this.directory, name), Buffer.alloc(SIZE_BYTES));
      await this.attachments.attach(name, join(this.directory, name));
    }
    await this.device(name).write(0, this.random.bytes(SIZE_BYTES));
  }

  device(name) {
    return this.store.lun(name) ? this.store.device(name) : this.attachments.device(name);
  }

  async scribble() {
    for (const name of ["a", "b"]) {
      await this.device(name).write(this.random.below(SIZE_BYTES - 20_000), this.random.bytes(20_000));
      await this.device(name).trim(this.random.below(SIZE_BYTES - 9000), 9000);
    }
  }

  /** Anything as large as a block, outside the store. */
  remains() {
    return readdirSync(this.directory, { recursive: true })
      .filter((path) => /^(attached|providers)\//.test(path))
      .filter((path) => {
        const stats = statSync(join(this.directory, path), { throwIfNoEntry: false });
        return stats?.isFile() && stats.size >= 4096;
      });
  }
}

/** What every provider must do. `lunKind` is "journal" or "attached". */
export function providerContract({ name, lunKind, modulePath = undefined }) {
  async function setUp() {
    const host = await new Host(modulePath).start();
    for (const lun of ["a", "b"]) await host.addLun(lun, lunKind);
    const restart = async (unload) => {
      await host.stop(unload);
      return (await host.start()).registry.get(name);
    };
    return { host, restart, provider: host.registry.get(name), setId: randomUUID() };
  }

  async function runSteps(host, provider, setId, steps) {
    await provider.beginPrepare(
      setId,
      ["a", "b"].map((lun) => ({ lun, name: "s" })),
    );
    for (const step of steps) {
      await host.scribble();
      await provider[step](setId);
    }
  }

  async function expectNothingLeft(host, provider) {
    expect(await provider.targetLuns()).toEqual([]);
    expect(host.store.snapshots()).toEqual([]);
    await vi.waitFor(() => expect(host.remains()).toEqual([]), { timeout: 30_000, interval: 5 });
    await host.scribble();
    await takeCopy(provider, "a", "s");
  }

  const holds = async (provider, copy, content) => (await copyContent(provider, copy)).equals(content);

  describe(`the ${name} provider`, () => {
    test("supports its LUNs and no unknown one", async () => {
      const { provider } = await setUp();
      expect(await provider.supports(["a", "b"], true)).toBe(true);
      expect(await provider.supports(["a", "nothing"], true)).toBe(false);
    });

    test("copies all LUNs as they are at commit, read-only, and keeps them across a restart", async () => {
      const { host, provider, restart, setId } = await setUp();
      for (const lun of ["a", "b", "a"]) await provider.beginPrepare(setId, [{ lun, name: `of-${lun}` }]);
      await Promise.all([host.scribble(), provider.endPrepare(setId)]);
      const { doneBytes, totalBytes } = provider.progress(setId);
      expect(doneBytes).toBe(totalBytes);
      await provider.preCommit(setId);
      await host.scribble();
      const contents = { a: await contentOf(host.device("a")), b: await contentOf(host.device("b")) };
      await provider.commit(setId);
      await host.scribble();
      expect(await provider.targetLuns(setId)).toEqual([]);
      await Promise.all([host.scribble(), provider.postCommit(setId)]);

      const targets = (await provider.targetLuns(setId)).toSorted((x, y) => x.lun.localeCompare(y.lun));
      const information = { sizeBytes: SIZE_BYTES };
      expect(targets).toMatchObject(
        ["a", "b"].map((lun) => ({ setId, lun, name: `of-${lun}`, information })),
      );
      const sources = [await provider.lunInformation("a"), await provider.lunInformation("b")];
      const identities = [...sources, ...targets.map((target) => target.information)];
      expect(new Set(identities.map(({ identifier }) => identifier)).size).toBe(4);
      const device = await provider.openTarget(targets[0]);
      for (const change of [
        () => device.write(0, Buffer.alloc(1)),
        () => device.zero(0, 1),
        () => device.trim(0, 1),
      ]) {
        await expect(async () => change()).rejects.toMatchObject({ code: "EPERM" });
      }
      const part = Buffer.alloc(5000);
      await device.read(4001, part);
      expect(part.equals(contents.a.subarray(4001, 9001))).toBe(true);
      device.close();

      const restarted = await restart(true);
      await host.scribble();
      expect(await restarted.targetLuns()).toEqual(expect.arrayContaining(targets));
      expect(await restarted.lunInformation("a")).toEqual(sources[0]);
      await restarted.locateLuns(targets);
      for (const target of targets) expect(await holds(restarted, target, contents[target.lun])).toBe(true);
    });

    test("keeps sets apart that are under way together, and frees one copy at a time", async () => {
      const { host, provider } = await setUp();
      const copies = [0, 1, 2].map(() => ({ setId: randomUUID(), lun: "a", content: undefined }));
      for (const { setId } of copies) await provider.beginPrepare(setId, [{ lun: "a", name: setId }]);
      for (const copy of copies.toReversed()) {
        for (const step of STEPS.slice(0, 3)) await provider[step](copy.setId);
        copy.content = await contentOf(host.device("a"));
        await host.scribble();
      }
      await Promise.all(copies.map(({ setId }) => provider.postCommit(setId)));
      for (const index of [1, 0, 0]) {
        const [freed] = copies.splice(index, 1);
        const device = await provider.openTarget(freed);
        await Promise.all([provider.freeLun(freed), provider.freeLun(freed)]);
        await host.scribble();
        expect((await contentOf(device).catch(() => freed.content)).equals(freed.content)).toBe(true);
        device.close();
        await expect(provider.openTarget(freed)).rejects.toMatchObject({ reason: "COPY_NOT_FOUND" });
        await expect(provider.locateLuns([freed])).rejects.toMatchObject({ reason: "COPY_NOT_FOUND" });
        expect(await provider.targetLuns()).toHaveLength(copies.length);
        for (const copy of copies) expect(await holds(provider, copy, copy.content)).toBe(true);
      }
    });

    test("frees one LUN of a set and keeps the other, and ignores an unknown set", async () => {
      const { host, provider, restart, setId } = await setUp();
      await runSteps(host, provider, setId, STEPS);
      await provider.abort(randomUUID());
      await provider.freeLun({ setId, lun: "a" });
      expect(await (await restart(false)).targetLuns()).toMatchObject([{ setId, lun: "b" }]);
    });

    describe.each([0, 1, 2, 3, 4])("after %i of the steps that follow beginPrepare", (count) => {
      test("abort leaves nothing, also when it races with the next step", async () => {
        const { host, provider, setId } = await setUp();
        await runSteps(host, provider, setId, STEPS.slice(0, count));
        const next = STEPS[count] && (async () => provider[STEPS[count]](setId))();
        const [, aborted] = await Promise.allSettled([next, provider.abort(setId)]);
        expect(aborted).toMatchObject({ status: "fulfilled" });
        await expect(async () => provider.postCommit(setId)).rejects.toThrow();
        await expectNothingLeft(host, provider);
      });

      test("a restart lists whatever is left, and abort removes it", async () => {
        const { host, provider, restart, setId } = await setUp();
        await runSteps(host, provider, setId, STEPS.slice(0, count));
        const restarted = await restart(false);
        const left = await restarted.targetLuns();
        expect(left).toHaveLength(count === STEPS.length ? 2 : 0);
        for (const target of left) await restarted.abort(target.setId);
        await expectNothingLeft(host, restarted);
      });
    });

    test("abort overtakes beginPrepare", async () => {
      const { host, provider, setId } = await setUp();
      await Promise.allSettled([
        provider.beginPrepare(setId, [{ lun: "a", name: "s" }]),
        provider.abort(setId),
      ]);
      await expectNothingLeft(host, provider);
    });
  });
}
