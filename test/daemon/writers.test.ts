import { writeFileSync } from "node:fs";
import { describe, expect, it, onTestFinished } from "vitest";
import { registerWriter, type WriterEvent, type WriterOptions } from "../../protocol/control/index.js";
import { fill, PATIENT, promptly, Rig, refused } from "./rig.js";
import { beside, expectNoRemains, isRunning, textOf } from "./sets-rig.js";

const create = (rig: Rig, snapshot = "db@s") => rig.call("snapshot.create", { snapshots: [snapshot] });

async function application(rig: Rig, options: Partial<WriterOptions> = {}) {
  const steps: string[] = [];
  const step =
    (name: "prepare" | "freeze" | "thaw"): WriterOptions["freeze"] =>
    (...args) => {
      steps.push(name);
      return options[name]?.(...args);
    };
  const handle = await registerWriter({
    data: rig.data,
    name: "app",
    for: ["db"],
    ...options,
    prepare: step("prepare"),
    freeze: step("freeze"),
    thaw: step("thaw"),
  });
  onTestFinished(() => handle.close());
  return { steps, handle };
}

describe("an application", () => {
  it("can write, flush and call the daemon while it freezes and thaws, and adds metadata", async () => {
    const rig = await Rig.start();
    const client = await rig.connect("db");
    const { steps } = await application(rig, {
      async freeze({ snapshots }, addMetadata) {
        await fill(client, 1);
        await client.flush();
        await rig.call("bookmark.add", { target: "db", attributes: { at: "freeze" } });
        addMetadata({ for: snapshots.join(), odd: '<&">\n' });
      },
      thaw: () => fill(client, 2),
    });
    const { setId } = await create(rig);
    expect(steps).toEqual(["prepare", "freeze", "thaw"]);
    expect([await rig.read("db@s"), await rig.read("db")]).toEqual([1, 2]);
    expect((await rig.call("set.status", { setId })).writers).toEqual([
      { name: "app", metadata: { for: "db@s", odd: '<&">\n' } },
    ]);
    expect((await rig.call("set.document", { setId })).document).toContain(
      '<METADATA key="for" value="db@s"/>',
    );
  });

  it("is frozen for the sets that have its bytes, one at a time", async () => {
    const rig = await Rig.start();
    for (const [name, extent] of Object.entries({ mine: "db:0:8k", over: "db:4k:8k", other: "db:8k:8k" }))
      await rig.call("volume.create", { name, extents: [extent] });
    const { steps } = await application(rig, { for: ["mine"] });
    await create(rig, "other@s");
    expect(steps).toEqual([]);
    await Promise.all(["mine@s", "over@s", "db@s"].map((snapshot) => create(rig, snapshot)));
    expect(steps.join()).toBe(Array(3).fill("prepare,freeze,thaw").join());
  });

  it.each([
    ["prepare", ["prepare"]],
    ["freeze", ["prepare", "freeze", "thaw"]],
  ])("vetoes by throwing in %s", async (step, expected) => {
    const rig = await Rig.start();
    const { steps } = await application(rig, { [step]: () => Promise.reject(new Error("not now")) });
    await refused(create(rig), "WRITER_VETO", new RegExp(`"app" vetoed ${step}: not now`));
    await expect.poll(() => steps, PATIENT).toEqual(expected);
    await expectNoRemains(rig);
  });

  it("is thawed after a freeze that came too late", async () => {
    const rig = await Rig.start();
    let finish = () => {};
    const { steps } = await application(rig, {
      timeout: "500ms",
      freeze: () =>
        new Promise<void>((resolve) => {
          finish = resolve;
        }),
    });
    await refused(create(rig), "FREEZE_TIMEOUT", /waiting for writer "app"/);
    expect(steps).not.toContain("thaw");
    finish();
    await expect.poll(() => steps, PATIENT).toEqual(["prepare", "freeze", "thaw"]);
  });

  it("is heard on the connection whose next change waits for its set", async () => {
    const rig = await Rig.start();
    const replies: Promise<unknown>[] = [];
    rig.client.onNotification((_, event) => {
      replies.push(rig.call("writer.reply", { eventId: (event as WriterEvent).eventId }));
    });
    await rig.call("writer.register", { name: "app", for: "db", timeout: 5 });
    await Promise.all([create(rig), rig.call("lun.create", { name: "next", size: "1M" })]);
    expect(await Promise.all(replies)).toEqual(Array(3).fill({ awaited: true }));
  });

  it("thaws itself, and fails the set, if its connection ends while it is frozen", async () => {
    const rig = await Rig.start();
    const { steps, handle } = await application(rig);
    await application(rig, { name: "later", freeze: () => handle.close() });
    await refused(create(rig), "WRITER_FAILED", /"app" failed at thaw: its control connection ended/);
    expect(steps).toEqual(["prepare", "freeze", "thaw"]);
    await expectNoRemains(rig);
  });
});

describe("commands", () => {
  it("are ended with their children when they hang, and the thaw still runs", async () => {
    const rig = await Rig.start();
    const [pid, log] = [beside(rig, "pid"), beside(rig, "log")];
    const freeze = `trap '' TERM; sleep 100 & echo $! >${pid}; wait`;
    await rig.call("writer.add", {
      name: "w",
      for: "db",
      freeze,
      thaw: `echo "$RETROLUN_SNAPSHOTS" >${log}`,
      timeout: 1,
    });
    await refused(create(rig), "FREEZE_TIMEOUT", /writer "w"/);
    expect(textOf(log)).toBe("db@s\n");
    await expect.poll(() => isRunning(textOf(pid)), PATIENT).toBe(false);
    await expectNoRemains(rig);
  });

  it("can write to a limited LUN while a stop thaws them, and what waits after that holds up nothing", async () => {
    const rig = await Rig.start();
    const client = await rig.connect("db");
    const [state, thawed] = [beside(rig, "state"), beside(rig, "thawed")];
    await rig.call("limit.set", { name: "db", iops: 10 });
    await rig.call("writer.add", {
      name: "w",
      for: "db",
      freeze: `echo freezing >${state}; sleep 100`,
      thaw: `echo thawing >${state}; until [ -e ${thawed} ]; do sleep 0.02; done`,
    });
    const failed = refused(create(rig), "DAEMON_STOPPING");
    await expect.poll(() => textOf(state), PATIENT).toBe("freezing\n");
    const closed = rig.daemon.close();
    await expect.poll(() => textOf(state), PATIENT).toBe("thawing\n");
    const writes = Array.from({ length: 120 }, (_, block) => fill(client, 1, block));
    const outcomes = Promise.allSettled(writes);
    await Promise.all(writes.slice(0, 6)).finally(() => writeFileSync(thawed, ""));
    await promptly(closed);
    await failed;
    expect((await outcomes).at(-1)).toMatchObject({ reason: { reason: "ESHUTDOWN" } });
    await rig.restart();
    expect([await rig.read("db", 5), await rig.read("db", 119)]).toEqual([1, 0]);
  });

  it("may leave a child behind that holds a lock until the thaw", async () => {
    const rig = await Rig.start();
    const pid = beside(rig, "pid");
    await rig.call("writer.add", {
      name: "w",
      for: "db",
      freeze: `sleep 100 & echo $! >${pid}`,
      thaw: `kill $(cat ${pid})`,
    });
    await rig.restart();
    expect((await create(rig)).holdMs).toBeGreaterThan(0);
  });
});

it("refuses writers that cannot work", async () => {
  const rig = await Rig.start();
  const add = (params: object) => rig.call("writer.add", { name: "w", for: "db", ...params });
  await refused(add({}), "INVALID_PARAMS", /give one of/);
  await refused(add({ freeze: "true" }), "INVALID_PARAMS", /both/);
  await refused(add({ sqlite: "/a", timeout: "61s" }), "INVALID_PARAMS", /60s/);
  await refused(add({ sqlite: "/a", for: "nope" }), "LUN_NOT_FOUND");
  for (const postgres of ["password=hunter2", "postgresql://me:hunter2@localhost/db"])
    await refused(add({ postgres }), "INVALID_PARAMS", /pgpass/);
  expect(rig.log).not.toContain("hunter2");
  await add({ sqlite: "/a" });
  await refused(add({ sqlite: "/a" }), "WRITER_EXISTS");
  await refused(rig.call("lun.delete", { name: "db" }), "WRITER_EXISTS");
  await rig.call("writer.delete", { name: "w" });
  expect((await rig.call("writer.list")).writers).toEqual([]);
});
