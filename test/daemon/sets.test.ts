import { connect } from "node:net";
import { join } from "node:path";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import { ControlClient } from "../../protocol/control/index.js";
import { fill, firstByte, PATIENT, Rig, refused } from "./rig.js";
import { attach, beside, copiedLuns, expectNoRemains, snapshotNames, textOf } from "./sets-rig.js";

const providerOf = (rig: Rig, name: string) => rig.daemon.services.luns.providers.get(name);
const never = () => new Promise<never>(() => {});

/** Returns what the writer has been told so far. */
async function addLoggingWriter(rig: Rig, timeout?: string) {
  const log = beside(rig, "writer.log");
  await rig.call("writer.add", {
    name: "app",
    for: "db",
    freeze: `printf F >>${log}`,
    thaw: `printf T >>${log}`,
    timeout,
  });
  return () => textOf(log);
}

async function reaches(rig: Rig, phase: string) {
  await expect
    .poll(
      async () => (await rig.call("status")) && rig.daemon.services.coordinator.runs().at(-1)?.phase,
      PATIENT,
    )
    .toBe(phase);
}

describe("with a client that writes n to A and then to B", () => {
  it.each([
    ["journal", "journal", 200],
    ["journal", "copy-before-write", 200],
    ["mirror", "journal", 20 * Number(process.env.RETROLUN_SOAK ?? 1)],
  ])("every set has B <= A <= B + 1, on %s and %s", { timeout: 120_000 }, async (first, second, count) => {
    const rig = await Rig.start();
    for (const [name, provider] of Object.entries({ a: first, b: second })) {
      if (provider === "journal") await rig.call("lun.create", { name: `${name}-lun`, size: "64k" });
      else await attach(rig, `${name}-lun`, 65_536);
      if (provider === "mirror") await rig.call("mirror.add", { lun: `${name}-lun` });
      await rig.call("volume.create", { name, extents: [`${name}-lun:4k:4k`] });
    }
    const clients = [await rig.connect("a"), await rig.connect("b")];
    let isDone = false;
    const writing = (async () => {
      for (let n = 1; !isDone; n++) {
        const bytes = Buffer.alloc(4);
        bytes.writeUInt32BE(n);
        for (const client of clients) await client.write(0, bytes);
      }
    })();
    const counter = async (name: string) => {
      const content = await rig.daemon.services.namespace.get(name).open({ kind: "snapshot", name: "s" });
      const bytes = Buffer.alloc(4);
      await content.device.read(0, bytes);
      content.close?.();
      await rig.call("snapshot.delete", { snapshot: `${name}@s` });
      return bytes.readUInt32BE();
    };
    const seen = new Set<number>();
    for (let index = 0; index < count; index++) {
      const { snapshots } = await rig.call("snapshot.create", { snapshots: ["a@s", "b@s"] });
      expect(snapshots.map(({ provider }) => provider)).toEqual([first, second]);
      const [a, b] = await Promise.all([counter("a"), counter("b")]);
      expect([b, b + 1]).toContain(a);
      seen.add(a);
    }
    isDone = true;
    await writing;
    expect(seen.size).toBeGreaterThan(count / 2);
  });
});

it("takes a plain set of journal LUNs in one record", async () => {
  const rig = await Rig.start();
  await rig.call("lun.create", { name: "wal", size: "1M" });
  const { seq } = await rig.call("status");
  await rig.call("snapshot.create", { snapshots: ["db@a", "wal@a"] });
  expect((await rig.call("status")).seq).toBe(seq + 1);
});

it("goes step by step, holding writes but not reads or flushes, and is fixed once commit starts", async () => {
  const rig = await Rig.start();
  await attach(rig, "file");
  const client = await rig.connect("db");
  await fill(client, 1);
  const { setId } = await rig.call("set.start");
  await refused(rig.call("set.commit", { setId }), "SET_EMPTY");
  await rig.call("set.add", { setId, snapshot: "db@s" });
  await refused(rig.call("set.add", { setId, snapshot: "db@t" }), "INVALID_PARAMS");
  await refused(
    rig.call("set.add", { setId, snapshot: "file@s", provider: "journal" }),
    "PROVIDER_UNSUPPORTED",
  );
  await rig.call("set.add", { setId, snapshot: "file@s", provider: "mirror" });
  await refused(rig.call("snapshot.create", { snapshots: ["db@s"] }), "SNAPSHOT_EXISTS");
  await refused(rig.call("lun.delete", { name: "file" }), "SET_UNDER_WAY");
  expect(await rig.call("set.prepare", { setId })).toMatchObject({ phase: "open" });
  expect((await rig.call("lun.show", { name: "file" })).attached?.mirrors).toMatchObject([
    { state: "in sync" },
  ]);

  const journal = providerOf(rig, "journal");
  const pin = journal.commit.bind(journal);
  let proceed = () => {};
  vi.spyOn(journal, "commit").mockImplementation(() =>
    new Promise<void>((resolve) => {
      proceed = resolve;
    }).then(() => pin(setId)),
  );
  const committed = rig.call("set.commit", { setId });
  await reaches(rig, "commit");
  const writes = [fill(client, 2), fill(await rig.connect("db"), 3, 1)];
  const reader = await rig.connect("db");
  await reader.flush();
  expect(await firstByte(reader)).toBe(1);
  await refused(rig.call("set.add", { setId, snapshot: "db@late" }), "SET_FIXED");
  proceed();
  expect(await committed).toMatchObject({ phase: "done", copies: ["db@s", "file@s"] });
  await Promise.all(writes);
  expect([await rig.read("db@s"), await rig.read("db@s", 1), await rig.read("db")]).toEqual([1, 0, 2]);
  await refused(rig.call("set.abort", { setId }), "SET_FIXED");
});

it("drains the writes under way before the commit", async () => {
  const rig = await Rig.start();
  await attach(rig, "file");
  const { observer } = rig.daemon.services.attachments.get("file").device;
  let proceed: (() => void) | undefined;
  vi.spyOn(observer, "isPreserved").mockReturnValue(false);
  vi.spyOn(observer, "preserve").mockImplementationOnce(
    () =>
      new Promise((resolve) => {
        proceed = resolve;
      }),
  );
  const write = fill(await rig.connect("file"), 1);
  await expect.poll(() => proceed, PATIENT).toBeDefined();
  const created = rig.call("snapshot.create", { snapshots: ["file@s"] });
  await reaches(rig, "hold");
  proceed!();
  await Promise.all([write, created]);
  expect(await rig.read("file@s")).toBe(1);
});

it("takes 64 volumes and no more", async () => {
  const rig = await Rig.start();
  const names = Array.from({ length: 65 }, (_, index) => `v${index}`);
  await Promise.all(
    names.map((name, index) => rig.call("volume.create", { name, extents: [`db:${index * 4}k:4k`] })),
  );
  const { setId } = await rig.call("set.start");
  await Promise.all(names.slice(1).map((name) => rig.call("set.add", { setId, snapshot: `${name}@s` })));
  await refused(rig.call("set.add", { setId, snapshot: "v0@s" }), "LIMIT_EXCEEDED");
  expect((await rig.call("set.commit", { setId })).copies).toHaveLength(1);
});

describe("a set that fails leaves writers thawed, writes flowing and no remains", () => {
  async function start(timeout?: string) {
    const rig = await Rig.start();
    await attach(rig, "file");
    const told = await addLoggingWriter(rig, timeout);
    const create = () => rig.call("snapshot.create", { snapshots: ["db@s", "file@s"] });
    const check = async (expected: string) => {
      expect(told()).toBe(expected);
      await Promise.all([fill(await rig.connect("db"), 1), fill(await rig.connect("file"), 1)]);
      await expectNoRemains(rig);
    };
    return { rig, create, check };
  }

  it.each([
    ["beginPrepare", "begin prepare", ""],
    ["endPrepare", "end prepare", ""],
    ["preCommit", "pre-commit", "FT"],
    ["commit", "commit", "FT"],
    ["postCommit", "post-commit", "FT"],
    ["targetLuns", "target LUNs", "FT"],
  ] as const)("when a provider fails at %s", async (call, step, told) => {
    const { rig, create, check } = await start();
    vi.spyOn(providerOf(rig, "copy-before-write"), call).mockRejectedValueOnce(new Error("broken"));
    await refused(create(), "PROVIDER_FAILED", new RegExp(`"copy-before-write" failed at ${step}: broken`));
    await check(told);
    await create();
  });

  it("when the set cannot be recorded", async () => {
    const { rig, create, check } = await start();
    vi.spyOn(rig.daemon.services.sets, "add").mockReturnValue([{ kind: "deleteLun", name: "nope" }]);
    await refused(create(), "LUN_NOT_FOUND");
    await check("FT");
  });

  it("when the hold runs out", async () => {
    const { rig, create, check } = await start();
    expect(rig.daemon.services.coordinator.limits.holdMs).toBe(10_000);
    rig.daemon.services.coordinator.limits.holdMs = 50;
    vi.spyOn(providerOf(rig, "copy-before-write"), "commit").mockImplementation(never);
    await refused(create(), "HOLD_TIMEOUT", /waiting for provider "copy-before-write"/);
    await check("FT");
  });

  it("when a writer's time runs out while a provider hangs", async () => {
    const { rig, create, check } = await start("1s");
    vi.spyOn(providerOf(rig, "journal"), "preCommit").mockImplementation(never);
    await refused(create(), "FREEZE_TIMEOUT", /writer "app".* waiting for provider "journal"/);
    await check("FT");
  });

  it.each(["freeze", "thaw"])("when another writer fails at %s", async (step) => {
    const { rig, create, check } = await start();
    const once = `mkdir ${beside(rig, "once")} || exit 0; echo busy >&2; exit 3`;
    await rig.call("writer.add", { name: "bad", for: "file", freeze: "true", thaw: "true", [step]: once });
    await refused(
      create(),
      "WRITER_FAILED",
      new RegExp(`"bad" failed at ${step}: it exited with 3, saying "busy"`),
    );
    if (step === "thaw") {
      await rig.restart();
      await rig.daemon.services.coordinator.freezes.settled();
      expect(rig.log).toContain('thawed writer "bad"');
    }
    await check("FT");
  });

  it("when the requester leaves between steps, or in the middle of a call", async () => {
    const { rig, check } = await start();
    const requester = await ControlClient.connect({ data: rig.data });
    const { setId } = await requester.call("set.start");
    await requester.call("set.add", { setId, snapshot: "file@s", provider: "mirror" });
    await requester.close();
    expect(await rig.call("set.status", { setId })).toMatchObject({
      phase: "failed",
      failure: expect.stringContaining("requester"),
    });
    expect((await rig.call("lun.show", { name: "file" })).attached?.mirrors).toEqual([]);

    vi.spyOn(providerOf(rig, "journal"), "preCommit").mockImplementation(never);
    const socket = connect(join(rig.data, "control.sock"));
    onTestFinished(() => void socket.destroy());
    new ControlClient(socket).call("snapshot.create", { snapshots: ["db@s"] }).catch(() => {});
    await reaches(rig, "pre-commit");
    socket.destroy();
    await reaches(rig, "failed");
    await check("FT");
  });

  it("when it is aborted with some copies made, which nobody could see", async () => {
    const { rig, create, check } = await start();
    vi.spyOn(providerOf(rig, "copy-before-write"), "postCommit").mockImplementation(never);
    const failed = refused(create(), "SET_ABORTED");
    await expect.poll(() => copiedLuns(rig), PATIENT).toEqual(["db"]);
    const other = await ControlClient.connect({ data: rig.data });
    await refused(rig.connect("db@s"), "NBD_NO_EXPORT");
    expect((await other.call("snapshot.list")).snapshots).toEqual([]);
    await other.call("set.abort", { setId: (await other.call("set.list")).sets[0]!.setId });
    await failed;
    await check("FT");
  });

  it("when the daemon stops", async () => {
    const { rig, create, check } = await start();
    vi.spyOn(providerOf(rig, "journal"), "commit").mockImplementation(never);
    const failed = refused(create(), "DAEMON_STOPPING");
    await reaches(rig, "commit");
    await rig.restart();
    await failed;
    await check("FT");
  });
});

it("frees exactly the LUN copies that no remaining volume uses, and tells their provider", async () => {
  const rig = await Rig.start();
  for (const name of ["x", "y", "z"]) await attach(rig, name);
  await rig.call("volume.create", { name: "one", extents: ["x:0:4k", "y:0:4k"] });
  await rig.call("volume.create", { name: "two", extents: ["y:4k:4k", "z:0:4k"] });
  await rig.write("two", 5);
  const { setId } = await rig.call("snapshot.create", { snapshots: ["one@s", "two@s"] });
  await rig.write("two", 6);
  const [shared] = await snapshotNames(rig, "y");
  await refused(rig.call("snapshot.delete", { snapshot: shared! }), "SNAPSHOT_IN_USE", /one@s, two@s/);
  const freed = vi.spyOn(providerOf(rig, "copy-before-write"), "freeLun");
  await rig.call("snapshot.delete", { snapshot: "one@s" });
  expect(freed.mock.calls).toEqual([[{ setId, lun: "x" }]]);
  expect([await copiedLuns(rig), await rig.read("two@s")]).toEqual([["y", "z"], 5]);
  freed.mockRejectedValueOnce(new Error("broken"));
  await refused(rig.call("snapshot.delete", { snapshot: "two@s" }), "PROVIDER_FAILED", /next start/);
  await rig.restart();
  await expectNoRemains(rig);
});
