import { describe, expect, it, vi } from "vitest";
import { RetrolunError } from "../../../protocol/errors.js";
import { MemoryStorage, unreliable } from "../../support/memory-storage.js";
import { Random } from "../../support/random.js";
import { BLOCK, filled, MiB, Rig, read } from "./rig.js";

// Faults that a real endpoint cannot be made to show on cue. test/e2e has the same store on real Ceph.

const KEY = Buffer.alloc(32, 5);
const patience = { timeout: 30_000, interval: 20 };

function open(storage, remote = {}, options = {}) {
  return Rig.simulated({ remote: { storage, localBytes: 16 * MiB, ...remote }, ...options });
}

function switchable(bucket: MemoryStorage) {
  const endpoint = { isDown: false };
  const storage = unreliable(bucket, () => {
    if (endpoint.isDown) throw new RetrolunError("REMOTE_UNAVAILABLE", "memory answered 503");
  });
  return Object.assign(endpoint, { storage });
}

describe("a writer", () => {
  it("serves a LUN four times its cache from within the limit, reading ahead", async () => {
    const bucket = new MemoryStorage();
    const rig = await open(bucket);
    const device = await rig.lun("db", 64 * MiB);
    const data = new Random(1).bytes(64 * MiB);
    let peakBytes = 0;
    rig.disk.beforeStep = () => {
      peakBytes = Math.max(peakBytes, rig.disk.usedBytes());
    };
    for (let offset = 0; offset < 64 * MiB; offset += MiB / 4)
      await device.write(offset, data.subarray(offset, offset + MiB / 4));
    bucket.gets = 0;
    for (let offset = 0; offset < 64 * MiB; offset += 8 * BLOCK) {
      expect((await read(device, offset, 8 * BLOCK)).equals(data.subarray(offset, offset + 8 * BLOCK))).toBe(
        true,
      );
    }
    expect(peakBytes).toBeLessThanOrEqual(16 * MiB);
    expect(bucket.gets).toBeGreaterThan(40);
    expect(bucket.gets).toBeLessThan(400);
  });

  it("uploads by itself, also after an outage and a restart during it, and shows the lag", async () => {
    const endpoint = switchable(new MemoryStorage());
    const rig = await open(endpoint.storage, { intervalMs: 50 }, { tuning: { tickMs: 10 } });
    await rig.lun("db", 4 * MiB);
    endpoint.isDown = true;
    await rig.store.device("db").write(0, filled(1, MiB));
    await rig.store.device("db").flush();
    await rig.cutPower();
    await rig.open();
    await vi.waitFor(
      () => expect(rig.store.status().remote).toMatchObject({ error: "memory answered 503" }),
      patience,
    );
    expect(rig.store.status().remote!.lagBytes).toBeGreaterThanOrEqual(MiB);
    endpoint.isDown = false;
    await vi.waitFor(
      () => expect(rig.store.status().remote).toMatchObject({ publishedSeq: 2, lagBytes: 0, lagMs: 0 }),
      patience,
    );
  });

  it("makes writes wait while the cache is full of what cannot go up, and drops nothing", async () => {
    const endpoint = switchable(new MemoryStorage());
    const rig = await open(endpoint.storage);
    const device = await rig.lun("db", 24 * MiB);
    endpoint.isDown = true;
    let written = 0;
    const writing = (async () => {
      for (; written < 24; written++) await device.write(written * MiB, filled(written + 1, MiB));
    })();
    await vi.waitFor(() => expect(rig.store.status().remote!.error).toBeDefined(), patience);
    expect(written).toBeLessThan(16);
    endpoint.isDown = false;
    await writing;
    for (let index = 0; index < 24; index++)
      expect(await read(device, index * MiB, BLOCK)).toEqual(filled(index + 1));
  });

  it("flushes to the bucket for a LUN that asks", async () => {
    const bucket = new MemoryStorage();
    const rig = await open(bucket);
    const device = await rig.lun("db", MiB);
    await rig.store.commit([{ kind: "configure", name: "db", flush: "remote" }]);
    await device.write(0, filled(1));
    await device.flush();
    const heir = await open(bucket.copy(), { role: "take-over" });
    expect(await read(heir.store.device("db"), 0, BLOCK)).toEqual(filled(1));
  });

  it("repairs a damaged local block from the bucket, and never passes on a damaged object", async () => {
    const bucket = new MemoryStorage();
    const rig = await open(bucket);
    const device = await rig.lun("db", MiB);
    const data = new Random(2).bytes(BLOCK);
    await device.write(0, data);
    await rig.store.sync();
    rig.disk.flipBit(...rig.find(data));
    expect(await read(device, 0, BLOCK)).toEqual(data);
    expect(await rig.store.scrub()).toMatchObject({ damage: [], problems: [] });
    const key = bucket.keys("segments/").find((each) => bucket.objects.get(each)!.includes(data))!;
    bucket.flip(key, bucket.objects.get(key)!.indexOf(data));
    await rig.reopen();
    await expect(read(rig.store.device("db"), 0, BLOCK)).rejects.toMatchObject({ code: "EIO" });
  });

  it("never repacks a rotten local block over the bucket's good one", async () => {
    const rig = await open(new MemoryStorage());
    const device = await rig.lun("db", MiB, 0);
    const data = new Random(2).bytes(MiB);
    await device.write(0, data);
    await device.trim(BLOCK, MiB - BLOCK);
    await rig.store.sync();
    rig.disk.flipBit(...rig.find(data.subarray(0, BLOCK)));
    await rig.store.collect();
    await rig.store.sync();
    expect(await read(device, 0, BLOCK)).toEqual(data.subarray(0, BLOCK));
  });

  it("refuses at once a write that its cache could never hold", async () => {
    const device = await (await open(new MemoryStorage())).lun("db", 16 * MiB);
    await expect(device.write(0, filled(1, 10 * MiB))).rejects.toThrow(/does not fit the local cache/);
  });

  it("deletes objects as the collector frees them, while every published state stays whole", async () => {
    const bucket = new MemoryStorage();
    const states: MemoryStorage[] = [];
    const storage = unreliable(
      bucket,
      (when, method) => when === "after" && method === "delete" && states.push(bucket.copy()),
    );
    const rig = await open(storage);
    const device = await rig.lun("db", 2 * MiB, 0);
    for (let value = 1; value <= 6; value++) {
      await device.write(value * BLOCK, filled(value, MiB));
      await rig.store.sync();
    }
    await rig.store.collect();
    await rig.store.sync();
    expect(bucket.sizeBytes).toBeLessThan(1.5 * MiB);
    for (const state of states) {
      const heir = await open(state, { role: "take-over" });
      expect(await heir.store.scrub()).toMatchObject({ damage: [], problems: [] });
    }
  });
});

describe("one writer", () => {
  it("is fenced by a take-over, however much the new one has published since", async () => {
    const bucket = new MemoryStorage();
    const former = await open(bucket);
    const device = await former.lun("db", MiB);
    await former.store.sync();
    await expect(open(bucket)).rejects.toMatchObject({ reason: "REMOTE_IN_USE" });
    const heir = await open(bucket, { role: "take-over" });
    for (const value of [1, 2, 3]) {
      await heir.store.device("db").write(0, filled(value));
      await heir.store.sync();
    }
    const manifests = bucket.keys("manifests/");
    await device.write(0, filled(9));
    await expect(former.store.sync()).rejects.toMatchObject({ reason: "REMOTE_TAKEN_OVER" });
    await expect(async () => device.write(0, filled(9))).rejects.toThrow(/taken over/);
    expect(bucket.keys("manifests/")).toEqual(manifests);
    await former.store.close().catch(() => {});
    await expect(former.open()).rejects.toMatchObject({ reason: "REMOTE_TAKEN_OVER" });
    await expect(former.open({ remote: { storage: bucket, role: "take-over" } })).rejects.toMatchObject({
      reason: "STORE_NOT_EMPTY",
    });
    expect(await read((await open(bucket, { role: "take-over" })).store.device("db"), 0, BLOCK)).toEqual(
      filled(3),
    );
  });

  it("wins when two start on an empty bucket at once", async () => {
    const bucket = new MemoryStorage();
    const results = await Promise.allSettled([open(bucket), open(bucket)]);
    expect(results.map(({ status }) => status).sort()).toEqual(["fulfilled", "rejected"]);
  });

  it("cannot be ensured without conditional writes, so such an endpoint is refused", async () => {
    const bucket = new MemoryStorage();
    bucket.putIfAbsent = (key, content) => bucket.put(key, content).then(() => true);
    await expect(open(bucket)).rejects.toMatchObject({ reason: "REMOTE_UNSUITABLE" });
    expect(bucket.keys("manifests/")).toEqual([]);
  });
});

it("a reader follows the writer through a repack, and changes nothing", async () => {
  const bucket = new MemoryStorage();
  const writer = await open(bucket);
  const device = await writer.lun("db", 4 * MiB, 0);
  await device.write(0, filled(1, 4 * MiB));
  await device.trim(MiB, 3 * MiB);
  await writer.snapshot("db", "a");
  await writer.store.sync();
  const readOnly = unreliable(bucket, (_, method) => expect(["get", "list"]).toContain(method));
  const reader = await open(readOnly, { role: "reader" });
  const point = await reader.store.openPoint("db", { kind: "snapshot", name: "a" });
  await device.write(0, filled(2));
  await writer.snapshot("db", "b");
  await writer.store.collect();
  await writer.store.sync();
  expect(await read(point, MiB / 2, BLOCK)).toEqual(filled(1));
  await reader.store.sync();
  expect(await reader.readAt("db", { kind: "snapshot", name: "b" })).toEqual(filled(2));
  await expect(reader.snapshot("db", "c")).rejects.toMatchObject({ code: "EPERM" });
  await reader.reopen();
  expect(reader.store.snapshots().map(({ name }) => name)).toEqual(["a", "b"]);

  await expect(reader.reopen({ remote: { storage: bucket } })).rejects.toMatchObject({
    reason: "REMOTE_IN_USE",
  });
  await reader.open({ remote: { storage: bucket, role: "take-over" } });
  await device.write(0, filled(3));
  await expect(writer.store.sync()).rejects.toMatchObject({ reason: "REMOTE_TAKEN_OVER" });
});

it("objects are compressed and encrypted on request, and a wrong key is named", async () => {
  const bucket = new MemoryStorage();
  const rig = await open(bucket, { key: KEY, compress: true });
  const text = Buffer.alloc(4 * MiB, "top secret ");
  await (await rig.lun("secret-name", 4 * MiB)).write(0, text);
  await rig.store.close();
  expect(bucket.sizeBytes).toBeLessThan(MiB / 4);
  expect(
    [...bucket.objects].filter(([key, bytes]) => key.includes("secret") || bytes.includes("secret")),
  ).toEqual([]);
  for (const key of [undefined, Buffer.alloc(32, 6)]) {
    await expect(open(bucket, { role: "take-over", key })).rejects.toMatchObject({ reason: "WRONG_KEY" });
  }
  const heir = await open(bucket, { role: "take-over", key: KEY });
  expect((await read(heir.store.device("secret-name"), 0, 4 * MiB)).equals(text)).toBe(true);
  await heir.store.close();
  await expect(heir.open({ remote: undefined })).rejects.toMatchObject({ reason: "REMOTE_NEEDED" });
});
