import { writeFileSync } from "node:fs";
import { open } from "node:fs/promises";
import { join } from "node:path";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import { Gate } from "../../daemon/exports/gate.js";
import { bookmarkFile, formatPoint } from "../../protocol/control/index.js";
import { methods } from "../../protocol/control/methods/index.js";
import { NbdClient } from "../../protocol/nbd/index.js";
import { scratchDirectory } from "../support/scratch.js";
import { BLOCK, fill, firstByte, PATIENT, Rig, refused } from "./rig.js";

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;

/** `db` held 1 at 10:00 (`db@one`) and 2 at 10:01, and holds 3 since 10:02. */
async function withHistory() {
  const rig = await Rig.start();
  await rig.write("db", 1);
  await rig.call("snapshot.create", { snapshots: ["db@one"] });
  for (const byte of [2, 3]) {
    rig.time += MINUTE;
    await rig.write("db", byte);
  }
  return rig;
}

const snapshotsOf = async (rig: Rig) =>
  (await rig.call("snapshot.list")).snapshots.map(({ snapshot }) => snapshot);

describe("points", () => {
  it("open by time, read-only, and are never rounded into the window", async () => {
    const rig = await withHistory();
    expect(await rig.read("db@time:2026-12-20 11:00:59+01:00")).toBe(1);
    expect(await rig.read("db@time:-1m")).toBe(2);
    expect((await rig.connect("db@time:-1m")).readOnly).toBe(true);
    await expect(rig.read("db@time:-1h")).rejects.toThrow(/oldest point is db@seq:/);
    await expect(rig.read("db@time:soon")).rejects.toThrow(/not a time/);
    await refused(rig.call("clone", { point: "db@seq:999", name: "x" }), "POINT_IN_FUTURE");
  });

  it("mean the same to all the connections that a client opens together", async () => {
    const rig = await withHistory();
    const elapsed = vi.spyOn(performance, "now").mockReturnValue(performance.now());
    onTestFinished(() => elapsed.mockRestore());
    await rig.call("bookmark.add", { target: "db", attributes: { k: "v" } });
    const names = ["db@time:-1m", "db@bookmark:k=v"];
    for (const name of names) await rig.connect(name);
    await rig.write("db", 4);
    await rig.call("bookmark.add", { target: "db", attributes: { k: "v" } });
    rig.time += MINUTE;
    expect([await rig.read(names[0]!), await rig.read(names[1]!)]).toEqual([2, 3]);
    elapsed.mockReturnValue(performance.now() + 6000);
    expect([await rig.read(names[0]!), await rig.read(names[1]!)]).toEqual([4, 4]);
  });

  it("stay readable while open, whatever is deleted and collected", async () => {
    const rig = await withHistory();
    const clients = [await rig.connect("db@one"), await rig.connect("db@time:-1m")];
    await rig.call("snapshot.delete", { snapshot: "db@one" });
    await rig.call("lun.delete", { name: "db" });
    await rig.call("gc");
    expect(await Promise.all(clients.map((client) => firstByte(client)))).toEqual([1, 2]);
  });

  it("get URIs that do not move, and can become snapshots", async () => {
    const rig = await withHistory();
    const { uri } = await rig.call("uri", { point: "db@time:-1m" });
    await rig.call("snapshot.create", { snapshots: ["db@late"], from: ["db@time:-1m"] });
    rig.time += HOUR;
    expect(await rig.read(uri)).toBe(2);
    await rig.call("lun.set", { name: "db", keep: "0" });
    expect(await rig.read("db@late")).toBe(2);
    await refused(
      rig.call("snapshot.create", { snapshots: ["db@x"], from: ["db", "db@one"] }),
      "INVALID_PARAMS",
    );
  });

  it("are snapshotted all or none", async () => {
    const rig = await withHistory();
    await refused(rig.call("snapshot.create", { snapshots: ["db@two", "db@one"] }), "SNAPSHOT_EXISTS");
    await refused(rig.call("snapshot.create", { snapshots: ["db@two", "no@two"] }), "LUN_NOT_FOUND");
    expect(await snapshotsOf(rig)).toEqual(["db@one"]);
  });

  it("clone into LUNs that go their own way", async () => {
    const rig = await withHistory();
    await rig.call("clone", { point: "db@time:-1m", name: "copy", withSnapshots: true });
    await rig.write("copy", 9, 1);
    expect([await rig.read("copy"), await rig.read("copy@one"), await rig.read("db", 1)]).toEqual([2, 1, 0]);
  });
});

describe("revert", () => {
  it("restores content and size of several LUNs, and can be undone", async () => {
    const rig = await withHistory();
    await rig.call("clone", { point: "db", name: "wal", withSnapshots: true });
    await rig.call("lun.resize", { name: "db", size: "2M" });
    await refused(rig.call("revert", { points: ["db@one", "wal@none"] }), "SNAPSHOT_NOT_FOUND");
    expect([await rig.read("db"), await snapshotsOf(rig)]).toEqual([3, ["db@one", "wal@one"]]);

    const { undo } = await rig.call("revert", { points: ["db@one", "wal@one"] });
    expect([await rig.read("db"), await rig.read("wal"), await rig.read("db@time:-1m")]).toEqual([1, 1, 2]);
    expect((await rig.call("lun.show", { name: "db" })).size).toBe(2 ** 20);
    await rig.call("revert", { points: undo });
    expect([await rig.read("db"), await rig.read("wal"), await rig.read("db", 300)]).toEqual([3, 3, 0]);
  });

  it("refuses a LUN in use, as delete and shrink do, unless forced", async () => {
    const rig = await withHistory();
    const [live, past] = [await rig.connect("db"), await rig.connect("db@one")];
    await refused(rig.call("revert", { points: ["db@one"] }), "LUN_IN_USE", /--force/);
    await refused(rig.call("lun.delete", { name: "db" }), "LUN_IN_USE");
    await refused(rig.call("lun.resize", { name: "db", size: 1 }), "LUN_IN_USE");
    await refused(rig.call("revert", { points: ["db@none"], force: true }), "SNAPSHOT_NOT_FOUND");
    await fill(live, 4);
    const { undo } = await rig.call("revert", { points: ["db@one"], force: true });
    await expect(fill(live, 5)).rejects.toThrow();
    expect([await firstByte(past), await rig.read("db"), await rig.read(undo[0]!)]).toEqual([1, 1, 4]);
  });

  it("turns away a client caught in its handshake, and holds back one that comes meanwhile", async () => {
    const rig = await withHistory();
    const { services } = rig.daemon;
    const gate = new Gate(services, () => {});
    const peer = { transport: "unix", tls: false, certificateNames: [] } as const;
    const early = await gate.open("db", peer);
    await rig.call("revert", { points: ["db@one"] });
    expect(() => early!.connected!({} as never)).toThrow(/changed during the handshake/);

    let opening: Promise<number | undefined> | undefined;
    await services.leases.withoutClients(["db"], false, async () => {
      opening = gate.open("db", peer).then((late) => late?.device.sizeBytes);
      await services.store.resize("db", 512);
      await services.store.resize("db", 1024);
    });
    expect(await opening).toBe(1024);
  });

  it("brings back a deleted LUN with its marks, and the last reference frees the name", async () => {
    const rig = await withHistory();
    await rig.call("mark", { name: "db", readOnly: true });
    expect((await rig.call("lun.delete", { name: "db" })).kept).toBe(true);
    expect((await rig.call("lun.list")).luns).toMatchObject([{ name: "db", deleted: true, snapshots: 1 }]);
    expect(await NbdClient.list(rig.local(""))).toEqual(["db@one"]);
    await refused(rig.call("lun.create", { name: "db", size: 1 }), "LUN_EXISTS", /kept by snapshots/);
    expect((await rig.call("revert", { points: ["db@one"] })).undo).toEqual([]);
    expect([await rig.read("db"), (await rig.call("lun.show", { name: "db" })).readOnly]).toEqual([1, true]);
    await rig.call("lun.delete", { name: "db" });
    await rig.call("snapshot.delete", { snapshot: "db@one" });
    expect((await rig.call("lun.create", { name: "db", size: 1 })).readOnly).toBe(false);
  });
});

it("reports the same changes as a paged diff and as a dirty bitmap", async () => {
  const rig = await withHistory();
  const context = "qemu:dirty-bitmap:one";
  const client = await rig.connect("db", { contexts: [context] });
  await client.trim(0, BLOCK);
  for (const block of [1, 5]) await fill(client, 7, block);
  const first = await rig.call("diff", { from: "db@one", to: "db", limit: 2 });
  await fill(client, 7, 9);
  const second = await rig.call("diff", { from: first.from, to: first.to, next: first.next });
  expect([...first.extents, ...second.extents]).toEqual(
    [0, 1, 5].map((block) => ({ offset: block * BLOCK, length: BLOCK, zero: block === 0 })),
  );
  expect(
    (await client.status(context, 100, 9 * BLOCK)).map(({ lengthBytes, flags }) => [lengthBytes, flags]),
  ).toEqual([
    [2 * BLOCK - 100, 1],
    [3 * BLOCK, 0],
    [BLOCK, 1],
    [3 * BLOCK, 0],
    [100, 1],
  ]);
});

describe("bookmarks", () => {
  it("are searched in pages, open by any text, and outlive the window only when pinned", async () => {
    const rig = await Rig.start();
    const path = "/a,b=c\\ d?#%é";
    for (const version of [1, 2, 3]) {
      await rig.write("db", version);
      await rig.call("bookmark.add", {
        target: "db",
        attributes: { path, version: `${version}` },
        pin: version === 1,
      });
    }
    const at = (version: string) =>
      formatPoint({ name: "db", selector: { kind: "bookmark", attributes: { path, version } } });
    expect(await rig.read(at("2"))).toBe(2);
    const page = await rig.call("bookmark.list", { target: "db", attributes: { path }, limit: 2 });
    const last = await rig.call("bookmark.list", { target: "db", next: page.next });
    expect([...page.bookmarks, ...last.bookmarks].map(({ attributes }) => attributes.version)).toEqual([
      "3",
      "2",
      "1",
    ]);
    rig.time += 25 * HOUR;
    expect(await rig.read(at("1"))).toBe(1);
    await expect(rig.read(at("2"))).rejects.toThrow(/no bookmark/);
    await rig.call("bookmark.delete", { target: "db", seq: last.bookmarks[0]!.seq });
    await expect(rig.read(at("1"))).rejects.toThrow(/no bookmark/);
  });

  it("number a file's versions without repeating one, also after they expire", async () => {
    const rig = await Rig.start();
    const file = join(scratchDirectory(), "report");
    writeFileSync(file, "text");
    const handle = await open(file, "a");
    const save = async (more = {}) =>
      (await bookmarkFile(rig.client, { target: "db", file, ...more })).attributes;
    expect(await save({ handle })).toEqual({ path: file, version: "1" });
    expect(handle.fd).toBe(-1);
    expect((await Promise.all([save(), save()])).map(({ version }) => version).sort()).toEqual(["2", "3"]);
    rig.time += 25 * HOUR;
    await rig.write("db", 1);
    rig.time += 25 * HOUR;
    await rig.restart();
    expect((await rig.call("bookmark.list", { target: "db" })).bookmarks).toEqual([]);
    expect((await save()).version).toBe("4");
    await refused(save({ file: `${file}.gone` }), "FILE_NOT_SYNCED");
  });
});

it("takes scheduled snapshots once a period, and deletes only its own", async () => {
  const rig = await Rig.start();
  const { scheduler, turns } = rig.daemon.services;
  await rig.call("snapshot.create", { snapshots: ["db@hourly-mine"] });
  await rig.call("schedule.set", { names: ["db"], hourly: 2, weekly: 1 });
  for (let step = 0; step < 6; step++) {
    rig.time += 30 * MINUTE;
    await turns.run(() => scheduler.run());
  }
  expect(await snapshotsOf(rig)).toEqual([
    "db@hourly-mine",
    "db@weekly-2026-12-14",
    "db@hourly-2026-12-20T12",
    "db@hourly-2026-12-20T13",
  ]);
  rig.time += 24 * HOUR;
  await rig.restart();
  await expect
    .poll(() => snapshotsOf(rig), PATIENT)
    .toEqual([
      "db@hourly-mine",
      "db@hourly-2026-12-20T13",
      "db@hourly-2026-12-21T13",
      "db@weekly-2026-12-21",
    ]);
});

it("says what holds space and when it was written, in results that fit their schemas", async () => {
  const rig = await withHistory();
  await rig.call("bookmark.add", { target: "db", attributes: { a: "b" } });
  const timeline = methods.timeline.result.parse(await rig.call("timeline", { name: "db", buckets: 4 }));
  expect(timeline).toMatchObject({
    writtenBytes: [BLOCK, 0, BLOCK, BLOCK],
    bookmarkCounts: [0, 0, 0, 1],
    snapshots: [{ snapshot: "db@one" }],
  });
  expect(await rig.call("space.measure", { waitMs: 60_000 })).toEqual({ done: true });
  expect(methods.status.result.parse(await rig.call("status")).space).toMatchObject({
    liveBytes: BLOCK,
    snapshotBytes: BLOCK,
    historyBytes: BLOCK,
  });
  expect(methods["snapshot.list"].result.parse(await rig.call("snapshot.list")).snapshots).toMatchObject([
    { uniqueBytes: BLOCK, freeableBytes: 0 },
  ]);
  expect(methods["lun.show"].result.parse(await rig.call("lun.show", { name: "db" })).shortened).toBe(false);
});

it("shortens the window near the cap, or refuses writes for a LUN that asks for that", async () => {
  const rig = await Rig.start({ maxSize: 32 * 2 ** 20 });
  const overwrite = async (name: string) => {
    const client = await rig.connect(name);
    for (let round = 1; round <= 48; round++) {
      rig.time += 1000;
      await client.write(0, Buffer.alloc(2 ** 20, round));
    }
  };
  await overwrite("db");
  expect((await rig.call("lun.show", { name: "db" })).shortened).toBe(true);
  expect(rig.log).toMatch(/WARN.*history/);
  await rig.call("lun.create", { name: "strict", size: "1M", whenFull: "refuse" });
  await expect(overwrite("strict")).rejects.toMatchObject({ code: "ENOSPC" });
  expect((await rig.call("mark", { name: "strict", hidden: true })).hidden).toBe(true);
  await rig.restart();
  await rig.call("lun.delete", { name: "strict" });
  await rig.call("gc");
  await rig.write("db", 1);
});
