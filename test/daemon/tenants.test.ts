import { afterEach, describe, expect, it, vi } from "vitest";
import { Throttle } from "../../daemon/tenants/throttle.js";
import { fill, PATIENT, Rig, refused } from "./rig.js";

const MIB = 1024 * 1024;

describe("a container", () => {
  it("refuses whatever would take it over its quota, and gives new LUNs its defaults", async () => {
    const rig = await Rig.start();
    await rig.call("container.create", { name: "acme", quota: "10M", keep: "7d" });
    expect(await rig.call("lun.create", { name: "a", size: "6M", container: "acme" })).toMatchObject({
      keep: "7d",
      container: "acme",
    });
    await rig.call("snapshot.create", { snapshots: ["a@large"] });
    await refused(rig.call("lun.create", { name: "b", size: "5M", container: "acme" }), "QUOTA_EXCEEDED");
    await refused(rig.call("clone", { point: "a", name: "b" }), "QUOTA_EXCEEDED");
    await refused(rig.call("lun.resize", { name: "a", size: "11M" }), "QUOTA_EXCEEDED");
    await rig.call("lun.resize", { name: "a", size: "5M" });
    await rig.call("clone", { point: "a", name: "b" });
    await rig.restart();
    await refused(rig.call("revert", { points: ["a@large"] }), "QUOTA_EXCEEDED");
    await refused(rig.call("container.add", { name: "acme", luns: ["db"] }), "QUOTA_EXCEEDED");
    await refused(rig.call("container.delete", { name: "acme" }), "CONTAINER_NOT_EMPTY");
    await rig.call("container.set", { name: "acme", quota: "1M" });
    await rig.call("lun.resize", { name: "b", size: "4M" });
    expect((await rig.call("container.list")).containers).toMatchObject([
      { luns: ["a", "b"], provisioned: 9 * MIB, keep: "7d" },
    ]);
  });

  it("has a new LUN or clone from its first commit on, whatever becomes of later ones", async () => {
    const rig = await Rig.start();
    const { store } = rig.daemon.services;
    await rig.call("container.create", { name: "acme", hosts: [] });
    const commit = store.commit.bind(store);
    const commits = vi.spyOn(store, "commit").mockRejectedValue(new Error("the power is off"));
    commits.mockImplementationOnce(commit);
    await rig.call("lun.create", { name: "a", size: "1M", container: "acme" });
    commits.mockImplementationOnce(commit);
    await rig.call("clone", { point: "a", name: "b" });
    await rig.restart();
    expect((await rig.call("container.list")).containers).toMatchObject([{ luns: ["a", "b"] }]);
  });

  it("takes in no other LUN that is made while its own waits to be committed", async () => {
    const rig = await Rig.start();
    const { store } = rig.daemon.services;
    await rig.call("container.create", { name: "acme" });
    vi.spyOn(store, "commit").mockImplementationOnce(async (changes) => {
      await store.commit([
        { kind: "createLun", name: "other", sizeBytes: MIB, keepMs: 0, whenFull: "shorten" },
      ]);
      return store.commit(changes);
    });
    await refused(rig.call("lun.create", { name: "a", size: "1M", container: "acme" }), "CONFLICT");
    expect((await rig.call("lun.list")).luns.map(({ name, container }) => [name, container])).toEqual([
      ["db", undefined],
      ["other", undefined],
    ]);
  });

  it("keeps other hosts from its LUNs, their points and their volumes, at once", async () => {
    const rig = await Rig.start();
    await rig.call("host.add", { name: "web", address: "127.0.0.1" });
    await rig.call("snapshot.create", { snapshots: ["db@s"] });
    await rig.call("volume.create", { name: "part", extents: ["db:0:64k"] });
    await rig.call("unmask", { name: "db", host: "web", history: true });
    await rig.call("virtual.create", { names: ["image"] });
    await rig.call("virtual.map", { point: "db@s" });
    for (const name of ["part", "image"]) await rig.call("unmask", { name, host: "web" });
    expect(await rig.read(rig.tcp("image"))).toBe(0);
    const open = await rig.connect(rig.tcp("db"));
    await rig.call("container.create", { name: "acme", hosts: [] });
    await rig.call("container.add", { name: "acme", luns: ["db"] });
    await expect(fill(open, 1)).rejects.toThrow();
    for (const name of ["db", "db@s", "db@time:now", "part", "image"])
      await expect(rig.connect(rig.tcp(name))).rejects.toThrow();
    await refused(rig.call("unmask", { name: "db", host: "web" }), "HOST_NOT_ALLOWED", /container "acme"/);
    await rig.write("db", 2);
    await rig.call("container.set", { name: "acme", hosts: ["web"] });
    expect(await rig.read(rig.tcp("part"))).toBe(2);
    await rig.call("host.delete", { name: "web" });
    expect((await rig.call("container.list")).containers[0].hosts).toEqual([]);
  });

  it("keeps other hosts from a restore image whose LUN is gone, or has been made anew elsewhere", async () => {
    const rig = await Rig.start();
    await rig.call("host.add", { name: "web", address: "127.0.0.1" });
    await rig.call("virtual.create", { names: ["image"] });
    await rig.call("unmask", { name: "image", host: "web" });
    await rig.call("container.create", { name: "acme", hosts: [] });
    await rig.call("container.add", { name: "acme", luns: ["db"] });
    await rig.write("db", 7);
    await rig.call("virtual.map", { point: "db", name: "image" });
    await rig.call("lun.delete", { name: "db" });
    await refused(rig.connect(rig.tcp("image")), "NBD_NO_EXPORT");
    await rig.call("container.create", { name: "open" });
    await rig.call("lun.create", { name: "db", size: "1M", container: "open" });
    await refused(rig.connect(rig.tcp("image")), "NBD_NO_EXPORT");
    await rig.call("container.set", { name: "acme", hosts: ["web"] });
    expect(await rig.read(rig.tcp("image"))).toBe(7);
  });
});

describe("limits", () => {
  afterEach(() => vi.useRealTimers());

  it.each([
    [{ iops: 100, bandwidth: 0 }, 4096, 100],
    [{ iops: 100, bandwidth: 10 * MIB }, MIB, 10],
  ])("of %j let %i-byte requests through at %i a second, in order", async (limits, byteCount, perSecond) => {
    vi.useFakeTimers();
    const throttle = new Throttle();
    throttle.setLimits(limits);
    const started = [];
    for (let index = 0; index < 2000; index++)
      throttle.run(
        byteCount,
        () => false,
        () => void started.push(index),
      );
    await vi.advanceTimersByTimeAsync(10_000);
    expect(started.length).toBeGreaterThanOrEqual(10 * perSecond);
    expect(started.length).toBeLessThanOrEqual(10.1 * perSecond + 1);
    throttle.setLimits({ iops: 0, bandwidth: 0 });
    await vi.advanceTimersByTimeAsync(100);
    expect(started).toEqual(Array.from({ length: 2000 }, (_, index) => index));
  });

  it("let no waiting write through once the LUN is read-only", async () => {
    const rig = await Rig.start();
    const client = await rig.connect("db");
    await rig.call("limit.set", { name: "db", iops: 10 });
    const writes = Array.from({ length: 500 }, () => fill(client, 1));
    const outcomes = Promise.allSettled(writes);
    await writes[0];
    await rig.call("mark", { name: "db", readOnly: true });
    await rig.call("limit.delete", { name: "db" });
    expect((await outcomes).at(-1)).toMatchObject({ reason: { reason: "EPERM" } });
  });

  it("hold for open connections, end when lifted, and keep no cut waiting", async () => {
    const rig = await Rig.start();
    const client = await rig.connect("db");
    await rig.call("container.create", { name: "slow", iops: 10 });
    await rig.call("container.add", { name: "slow", luns: ["db"] });
    let answered = 0;
    const writeMany = () =>
      Promise.all(
        Array.from({ length: 500 }, (_, index) => fill(client, index % 256).then(() => answered++)),
      );
    const writing = writeMany();
    await expect.poll(() => answered, PATIENT).toBeGreaterThan(3);
    expect(answered).toBeLessThan(400);
    await rig.call("limit.set", { name: "db", iops: 0 });
    await writing;
    expect(await rig.read("db")).toBe(499 % 256);

    expect(await rig.call("limit.delete", { name: "db" })).toMatchObject({ iops: 10 });
    const abandoned = writeMany().catch(() => {});
    await expect.poll(() => answered, PATIENT).toBeGreaterThan(503);
    await rig.call("connection.cut", { id: (await rig.call("connection.list")).connections[0].id });
    await abandoned;
    expect((await rig.call("status")).seq).toBeLessThan(950);
  });
});

it("labels are matched exactly, survive a restart, and never pass to a new LUN of the name", async () => {
  const rig = await Rig.start();
  await rig.call("lun.create", { name: "wal", size: "1M" });
  await rig.call("label.set", { name: "db", labels: { env: "prod", team: "<shop>" } });
  await rig.call("label.set", { name: "wal", labels: { env: "prod", old: "x" } });
  await rig.call("label.set", { name: "wal", remove: ["old"] });
  await rig.restart();
  const find = async (labels) => (await rig.call("label.find", { labels })).luns.map(({ name }) => name);
  expect(
    await Promise.all(
      [{ env: "prod" }, { env: "prod", team: "<shop>" }, { env: "Prod" }, { old: "x" }].map(find),
    ),
  ).toEqual([["db", "wal"], ["db"], [], []]);
  await rig.call("lun.delete", { name: "db" });
  await rig.call("lun.create", { name: "db", size: "1M" });
  expect(await find({})).toEqual(["wal"]);
});
