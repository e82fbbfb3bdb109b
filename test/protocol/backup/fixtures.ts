import { expect } from "vitest";
import { BackupRepository } from "../../../protocol/backup/index.js";
import { ReadOnlyDevice } from "../../../protocol/read-only-device.js";
import { MemoryDevice } from "../../support/memory-device.js";
import { MemoryStorage } from "../../support/memory-storage.js";
import { Random } from "../../support/random.js";

export const BLOCK = 4096;
export const MiB = 2 ** 20;

/** Any size, with a few blocks of data. */
export class SparseDevice extends ReadOnlyDevice {
  constructor(
    readonly sizeBytes: number,
    readonly blocks: Map<number, Buffer>,
  ) {
    super();
  }

  read(offset, target) {
    expect(target.length).toBe(BLOCK);
    this.blocks.get(offset)!.copy(target);
    return undefined;
  }

  override async extents(offset, length) {
    if (this.blocks.has(offset)) return [{ lengthBytes: BLOCK, hole: false, zero: false }];
    const gaps = [...this.blocks.keys()].filter((start) => start > offset).map((start) => start - offset);
    return [{ lengthBytes: Math.min(length, ...gaps), hole: true, zero: true }];
  }
}

export async function newRepository(options = {}) {
  const storage = new MemoryStorage();
  return { storage, repository: await BackupRepository.open(storage, { create: true, ...options }) };
}

export function member(content: Buffer, more = {}) {
  return { name: "db", source: { lun: "db" }, device: new MemoryDevice(content), ...more };
}

export async function readAll(device): Promise<Buffer> {
  const bytes = Buffer.alloc(device.sizeBytes, "stale");
  await device.read(0, bytes);
  return bytes;
}

export async function expectContent(
  repository,
  backup: string,
  content: Buffer,
  name?: string,
): Promise<void> {
  const restored = await readAll(await repository.openMember({ backup, member: name }));
  expect(restored.equals(content), `content of ${backup}`).toBe(true);
}

/** Makes backups of "db", each with a share of its blocks rewritten, and returns their contents by id. */
export async function makeChain(repository, length: number, sizeBytes: number, share: number) {
  const random = new Random(7);
  const contents = new Map<string, Buffer>();
  let content = random.bytes(sizeBytes);
  for (let base; contents.size < length; ) {
    const { backup } = await repository.create([member(content, { base })]);
    contents.set(backup.id, content);
    content = Buffer.from(content);
    base = { backup: backup.id, member: "db", changes: scatter(content, random, share) };
  }
  return contents;
}

export function scatter(content: Buffer, random: Random, share: number) {
  const changes = [];
  for (let offset = 0; offset < content.length; offset += BLOCK) {
    if (!random.chance(share)) continue;
    random.bytes(BLOCK).copy(content, offset);
    changes.push({ offset, length: BLOCK, zero: false });
  }
  return changes;
}

/**
 * Calls `check` with the storage as it would be had the process died before each change that `run` makes.
 * The dead process's lock is taken away.
 */
export async function atEveryStep(storage: MemoryStorage, run, check): Promise<void> {
  const states: MemoryStorage[] = [];
  storage.beforeChange = () => states.push(storage.copy());
  await run();
  storage.beforeChange = undefined;
  expect(states.length).toBeGreaterThan(5);
  for (const state of states) {
    for (const key of state.keys("locks/")) state.objects.delete(key);
    await check(await BackupRepository.open(state), state);
  }
}
