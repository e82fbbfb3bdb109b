/**
 * Loaded into a daemon with `--import`. It slows each read of blocks that begin with SLOW_BYTE, and on
 * SIGUSR2 prints the longest that the event loop has been held since the last time.
 */
import { monitorEventLoopDelay } from "node:perf_hooks";
import { setTimeout as sleep } from "node:timers/promises";
import type { DiskFile } from "../../providers/disk/disk.js";
import { systemDisk } from "../../providers/disk/system-disk.js";

const DELAY_MS = Number(process.env.PROBE_DELAY_MS);
const SLOW_BLOCK = Buffer.alloc(16, Number(process.env.PROBE_SLOW_BYTE));

function isSlow(bytes: Buffer): boolean {
  return SLOW_BLOCK.equals(bytes.subarray(0, SLOW_BLOCK.length));
}

function slowed(file: DiskFile): DiskFile {
  const [read, readNow] = [file.read.bind(file), file.readNow.bind(file)];
  file.read = (target, position) =>
    read(target, position).then((count) => (isSlow(target) ? sleep(DELAY_MS, count) : count));
  file.readNow = (target, position) => {
    const count = readNow(target, position);
    if (isSlow(target)) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, DELAY_MS);
    return count;
  };
  return file;
}

const { open } = systemDisk;
if (DELAY_MS > 0) systemDisk.open = (path, mode) => open(path, mode).then(slowed);

const delays = monitorEventLoopDelay({ resolution: 1 });
delays.enable();
process.on("SIGUSR2", () => {
  process.stderr.write(`held for ${delays.max / 1e6} ms\n`);
  delays.reset();
});
