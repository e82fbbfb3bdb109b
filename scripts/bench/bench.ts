import { mkdtempSync } from "node:fs";
import { readdir, rm } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { execa } from "execa";
import { Daemon } from "../rigs/daemon.js";
import { Service } from "../rigs/service.js";
import { totalCpuSeconds } from "../rigs/usage.js";
import { GIB } from "./row.js";

export interface Settings {
  readonly rounds: number;
  readonly seconds: number;
  /** Of the data set, at most 1 GiB. Counts and larger sizes shrink with it. */
  readonly sizeBytes: number;
}

/** The one setting that is not retrolun's default: it bounds the disk used. */
const STORE_CAP_BYTES = 16 * GIB;
/** One store at its cap, and the data sets of two peers. */
export const DISK_BOUND_BYTES = STORE_CAP_BYTES + 3 * GIB;

const IDLE_POLL_MS = 200;
const IDLE_CPU_SECONDS = 0.015;
const SETTLE_MS = 120_000;

/** What a row works with: the settings, and a directory that is emptied after it. */
export class Bench {
  constructor(
    readonly settings: Settings,
    private readonly directory: string,
  ) {}

  /** A count or size that is meant for the full data set, in proportion to this run's. */
  scaled(full: number): number {
    return Math.ceil((full * this.settings.sizeBytes) / GIB);
  }

  newDirectory(): string {
    return mkdtempSync(join(this.directory, "s"));
  }

  async startDaemon(args: readonly string[] = []): Promise<Daemon> {
    const capped = ["--max-size", String(STORE_CAP_BYTES), ...args];
    const daemon = new Daemon({ directory: this.newDirectory(), args: capped });
    await daemon.start();
    return daemon;
  }

  /** Waits until these servers are idle and nothing dirty is left, so that no run pays for the one before. */
  async settle(...services: Service[]): Promise<void> {
    const deadline = performance.now() + SETTLE_MS;
    for (;;) {
      const before = totalCpuSeconds(services);
      await execa("sync", ["--file-system", this.directory]);
      await sleep(IDLE_POLL_MS);
      if (totalCpuSeconds(services) - before < IDLE_CPU_SECONDS) return;
      if (performance.now() > deadline) throw new Error("a server is still busy two minutes after its run");
    }
  }

  /** Ends every server and removes its files. */
  async clear(): Promise<void> {
    await Service.killAll();
    for (const name of await readdir(this.directory))
      await rm(join(this.directory, name), { recursive: true });
  }
}
