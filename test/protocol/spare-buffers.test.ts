import { setImmediate } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { afterEach, expect, test, vi } from "vitest";
import { SpareBuffers } from "../../protocol/spare-buffers.js";

const SIZE = 1024 ** 2;

afterEach(() => vi.useRealTimers());

test("lends a buffer to one taker at a time, and only if it is long enough", () => {
  const spares = new SpareBuffers();
  const buffer = spares.take(SIZE);
  spares.giveBack(buffer);
  expect(spares.take(SIZE + 1).length).toBe(SIZE + 1);
  expect(spares.take(SIZE - 1) === buffer).toBe(true);
  expect(spares.take(SIZE - 1) === buffer).toBe(false);
});

test("keeps a spare through a garbage collection", async () => {
  const spares = new SpareBuffers();
  spares.giveBack(Buffer.alloc(SIZE));
  await setImmediate();
  setFlagsFromString("--expose-gc");
  runInNewContext("gc")();
  expect(spares.take(1).length).toBe(SIZE);
});

test("lets a spare go ten seconds after its last use", () => {
  vi.useFakeTimers();
  const spares = new SpareBuffers();
  spares.giveBack(Buffer.alloc(SIZE));
  for (let use = 0; use < 2; use++) {
    vi.advanceTimersByTime(9000);
    const buffer = spares.take(1);
    expect(buffer.length).toBe(SIZE);
    spares.giveBack(buffer);
  }
  vi.advanceTimersByTime(10_000);
  expect(spares.take(1).length).toBe(1);
});
