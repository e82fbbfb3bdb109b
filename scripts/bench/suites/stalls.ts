import { setTimeout as sleep } from "node:timers/promises";
import { Daemon } from "../../rigs/daemon.js";
import type { Bench } from "../bench.js";
import { flushed, LARGE_WRITE, RANDOM_READ, RANDOM_WRITE, rate, timed } from "../loads.js";
import { figure, type Row, type Suite } from "../row.js";
import { elapsedMs, repeat } from "../statistics.js";

const DELAY_MS = 10;
const SLOW_BYTE = 0x5a;

async function startProbed(bench: Bench, delayMs: number): Promise<Daemon> {
  const env = {
    NODE_OPTIONS: `--import=${new URL("../probe.js", import.meta.url)}`,
    // Loading the probe starts the thread pool before the daemon can size it.
    UV_THREADPOOL_SIZE: "64",
    PROBE_DELAY_MS: String(delayMs),
    PROBE_SLOW_BYTE: String(SLOW_BYTE),
  };
  const daemon = new Daemon({ directory: bench.newDirectory(), env });
  await daemon.start();
  await daemon.call("lun.create", { name: "disk", size: bench.settings.sizeBytes, keep: 0 });
  return daemon;
}

async function longestHoldMs({ service }: Daemon): Promise<number> {
  const reports = (): RegExpExecArray[] => [...service.output.matchAll(/held for (\S+) ms/g)];
  const { length } = reports();
  process.kill(service.pid, "SIGUSR2");
  await service.until("it reported", async () => reports().length > length);
  return Number(reports().at(-1)![1]);
}

const slowDisk: Row = {
  name: "slow-disk",
  async run(bench) {
    const daemon = await startProbed(bench, DELAY_MS);
    await flushed(daemon.uri("disk"), {
      ...LARGE_WRITE,
      size: bench.settings.sizeBytes,
      buffer_pattern: SLOW_BYTE,
    });
    const runs = await repeat(bench.settings.rounds, async () => {
      const statusMs: number[] = [];
      const reading = timed(bench, daemon.uri("disk"), RANDOM_READ);
      while (!(await Promise.race([reading, sleep(5)])))
        statusMs.push(await elapsedMs(() => daemon.call("status")));
      return { overlap: (rate(await reading) * DELAY_MS) / 1000, statusMs: Math.max(...statusMs) };
    });
    return [
      figure(
        `Reads under way, at depth 32 with ${DELAY_MS} ms in each`,
        "reads",
        runs.map((run) => run.overlap),
      ),
      figure(
        "Slowest status meanwhile",
        "ms",
        runs.map((run) => run.statusMs),
        { atMost: 50 },
      ),
    ];
  },
};

const backgroundWork: Row = {
  name: "background",
  async run(bench) {
    const daemon = await startProbed(bench, 0);
    const holds = await repeat(bench.settings.rounds, async (round) => {
      const size = bench.settings.sizeBytes;
      await flushed(daemon.uri("disk"), {
        ...RANDOM_WRITE,
        size,
        norandommap: 1,
        randrepeat: 0,
        randseed: round + 1,
      });
      await longestHoldMs(daemon);
      for (const method of ["gc", "scrub"]) await daemon.call(method);
      return longestHoldMs(daemon);
    });
    return [
      figure("Longest hold of the event loop by a checkpoint, gc and scrub", "ms", holds, { atMost: 10 }),
    ];
  },
};

export const stalls: Suite = { name: "stalls", rows: [slowDisk, backgroundWork] };
