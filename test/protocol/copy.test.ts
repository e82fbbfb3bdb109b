import { setImmediate } from "node:timers/promises";
import { describe, expect, it } from "vitest";
import { copy } from "../../protocol/copy.js";
import { MemoryDevice } from "../support/memory-device.js";
import { Random } from "../support/random.js";

const MIB = 2 ** 20;

function patchy(random, size) {
  const device = new MemoryDevice(size);
  for (let patch = 0; patch < 12; patch++) {
    random.bytes(random.pick([1, 5000, MIB])).copy(device.bytes, random.below(size));
  }
  return device;
}

/** Finishes each operation after a random number of turns, and records the calls. */
function sluggish(device, random) {
  const state = { pending: 0, calls: [] };
  const later = (name) => async (offset, argument) => {
    state.calls.push({ name, offset, length: argument.length ?? argument });
    state.pending++;
    for (let turns = random.below(8); turns > 0; turns--) await setImmediate();
    state.pending--;
    return device[name](offset, argument);
  };
  const operations = Object.fromEntries(["read", "write", "zero", "extents"].map((n) => [n, later(n)]));
  return Object.assign(state, operations, { sizeBytes: device.sizeBytes });
}

describe("copy", () => {
  it.each([1, 2, 3])("overwrites a target in ascending, aligned calls (seed %i)", async (seed) => {
    const random = new Random(seed);
    const source = patchy(random, 13 * MIB + 77);
    const stale = new MemoryDevice(random.bytes(source.sizeBytes));
    const target = sluggish(stale, random);
    const positions = [];
    const onProgress = ({ positionBytes }) => positions.push(positionBytes);
    await copy(sluggish(source, random), target, { blockBytes: 65536, onProgress });
    expect(stale.bytes.equals(source.bytes)).toBe(true);
    let position = 0;
    for (const { offset, length } of target.calls) {
      expect([offset, offset % 65536]).toEqual([position, 0]);
      position += length;
    }
    expect(positions.at(-1)).toBe(source.sizeBytes);
  });

  it("neither reads holes nor writes zeroes to an empty target", async () => {
    const source = new MemoryDevice(8 * MIB);
    source.bytes[5 * MIB + 1] = 1;
    const target = sluggish(new MemoryDevice(8 * MIB), new Random(1));
    expect(await copy(source, target, { targetIsZero: true })).toMatchObject({ readBytes: 4096 });
    expect(target.calls).toEqual([{ name: "write", offset: 5 * MIB, length: 4096 }]);
  });

  it("copies only the given ranges, clipped to the source", async () => {
    const target = new MemoryDevice(Buffer.from("............"));
    const ranges = [
      { offsetBytes: 1, lengthBytes: 2 },
      { offsetBytes: 4, lengthBytes: 1, zero: true },
      { offsetBytes: 8, lengthBytes: 50 },
    ];
    await copy(new MemoryDevice(Buffer.from("0123456789")), target, { ranges });
    expect(target.bytes.toString()).toBe(".12.\0...89..");
  });

  it.each(["read", "write"])("leaves nothing running after a failed %s", async (operation) => {
    const random = new Random(4);
    const failing = new MemoryDevice(random.bytes(20 * MIB));
    failing[operation] = (offset) => (offset === 8 * MIB ? Promise.reject(new Error("broken")) : undefined);
    const device = sluggish(failing, random);
    const source = operation === "read" ? device : new MemoryDevice(failing.bytes);
    await expect(copy(source, device)).rejects.toThrow("broken");
    expect(device.pending).toBe(0);
  });

  it("stops when aborted", async () => {
    const controller = new AbortController();
    const target = new MemoryDevice(20 * MIB);
    const options = { signal: controller.signal, onProgress: () => controller.abort(new Error("stop")) };
    await expect(copy(new MemoryDevice(Buffer.alloc(20 * MIB, 1)), target, options)).rejects.toThrow("stop");
    expect(target.bytes.at(-1)).toBe(0);
  });
});
