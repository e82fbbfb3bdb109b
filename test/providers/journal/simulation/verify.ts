import assert from "node:assert/strict";
import type { BlockDevice } from "../../../../protocol/block-device.js";
import type { Point, PointSelector, Store } from "../../../../providers/journal/index.js";
import type { Random } from "../../../support/random.js";
import { BLOCK, type Content, type Model } from "./model.js";

/** Every byte: what the model holds is read, and so is whatever else the device does not call zeroes. */
export async function verifyContent(device: BlockDevice, content: Content, what: string): Promise<void> {
  assert.equal(device.sizeBytes, content.size, `size of ${what}`);
  const unread = new Set(content.blocks.keys());
  for (let offset = 0; offset < content.size; ) {
    for (const { lengthBytes, zero } of await device.extents(offset, content.size - offset)) {
      if (!zero) {
        const found = Buffer.allocUnsafe(lengthBytes);
        await device.read(offset, found);
        assert(found.equals(content.read(offset, lengthBytes)), `${what} differs near byte ${offset}`);
        for (let byte = offset; byte < offset + lengthBytes; byte += BLOCK) unread.delete(byte / BLOCK);
      }
      offset += lengthBytes;
    }
  }
  for (const block of unread)
    assert(content.block(block).equals(content.block(-1)), `${what} lost block ${block}`);
}

export async function verifyDiff(store: Store, from: [Point, Content], to: [Point, Content]): Promise<void> {
  const extents = [];
  for (let offset: number | undefined = 0; offset !== undefined; ) {
    const page = await store.diff(from[0], to[0], { offset, limit: 3 });
    extents.push(...page.extents);
    offset = page.next;
  }
  for (const block of new Set([...from[1].blocks.keys(), ...to[1].blocks.keys()])) {
    const length = Math.min(BLOCK, to[1].size - block * BLOCK);
    if (length <= 0) continue;
    const extent = extents.find(
      ({ offset, length }) => block * BLOCK >= offset && block * BLOCK < offset + length,
    );
    const implied = extent ? (extent.zero ? to[1].block(-1) : to[1].block(block)) : from[1].block(block);
    assert(
      implied.subarray(0, length).equals(to[1].block(block).subarray(0, length)),
      `diff misses block ${block}`,
    );
  }
}

async function verifyPoint(
  store: Store,
  name: string,
  selector: PointSelector,
  content: Content,
): Promise<void> {
  const point = await store.openPoint(name, selector);
  await verifyContent(point, content, `${name}@${JSON.stringify(selector)}`).finally(() => point.close());
}

/** `share` of the snapshots and past points are read; with 1, every one that the store advertises. */
export async function verifyStore(
  store: Store,
  model: Model,
  random: Random,
  share: number,
  mayShorten: boolean,
) {
  const { luns, documents } = model.now;
  assert.deepEqual(Object.fromEntries(store.documents("notes")), documents);
  assert.deepEqual(
    store
      .luns()
      .map(({ name, deleted, keepMs }) => `${name} ${deleted} ${keepMs}`)
      .sort(),
    Object.entries(luns)
      .map(([name, { deleted, keepMs }]) => `${name} ${deleted} ${keepMs}`)
      .sort(),
  );
  for (const [name, lun] of Object.entries(luns)) {
    assert.deepEqual(
      store
        .snapshots(name)
        .map((snapshot) => snapshot.name)
        .sort(),
      Object.keys(lun.snapshots).sort(),
    );
    for (const [snapshot, { content }] of Object.entries(lun.snapshots)) {
      if (random.chance(2 * share))
        await verifyPoint(store, name, { kind: "snapshot", name: snapshot }, content);
    }
    if (!lun.deleted) {
      await verifyContent(store.device(name), lun.content, name);
      await verifyHistory(store, model, name, random, share, mayShorten);
    }
    if (random.chance(2 * share)) await verifyBookmarks(store, model, name);
  }
}

async function verifyHistory(
  store: Store,
  model: Model,
  name: string,
  random: Random,
  share: number,
  mayShorten: boolean,
) {
  const oldest = await store.oldest(name);
  assert(
    mayShorten || oldest.seq <= model.promisedSeq(name),
    `${name} keeps history only from ${oldest.seq}`,
  );
  const seqs = Array.from({ length: model.seq - oldest.seq + 1 }, (_, index) => oldest.seq + index);
  const chosen = share === 1 ? seqs : random.chance(3 * share) ? [oldest.seq, random.pick(seqs)] : [];
  try {
    for (const seq of chosen) {
      await verifyPoint(store, name, { kind: "seq", seq }, model.states[seq].luns[name].content);
      const time = model.states[seq].time + random.below(2);
      if (time < oldest.time || time > store.now()) continue;
      const state = model.states.findLast((each) => each.time <= time)!;
      await verifyPoint(store, name, { kind: "time", time }, state.luns[name].content);
    }
  } catch (error) {
    const wasShortened = mayShorten && (await store.oldest(name)).seq > oldest.seq;
    if (error.reason !== "POINT_EXPIRED" || !wasShortened) throw error;
  }
  if (chosen.length > 0 && !model.now.luns[name].bookmarks.some(({ seq }) => seq === oldest.seq - 1)) {
    await assert.rejects(store.openPoint(name, { kind: "seq", seq: oldest.seq - 1 }), (error) => {
      if (error.reason === "POINT_EXPIRED") return true;
      throw error;
    });
  }
}

async function verifyBookmarks(store: Store, model: Model, name: string) {
  const lun = model.now.luns[name];
  const oldestSeq = async () => (lun.deleted ? Infinity : (await store.oldest(name)).seq);
  const before = await oldestSeq();
  const open = lun.bookmarks.filter(({ seq, pinned }) => pinned || seq >= before).toReversed();
  const attributes = open.length > 0 ? { path: open.at(-1)!.attributes.path } : {};
  const listed = await store.bookmarks(name, {});
  const point =
    open.length > 0
      ? await store.openPoint(name, { kind: "bookmark", attributes }).catch((error) => error)
      : undefined;
  if ((await oldestSeq()) === before) {
    if (point instanceof Error) throw point;
    assert.deepEqual(
      listed.map(({ seq, pinned, attributes }) => [seq, pinned, attributes]),
      open.map(({ seq, pinned, attributes }) => [seq, pinned, attributes]),
    );
    const newest = open.find((bookmark) => bookmark.attributes.path === attributes.path);
    if (point) await verifyContent(point, newest!.content, `bookmark ${newest!.seq} of ${name}`);
  }
  point?.close?.();
}
