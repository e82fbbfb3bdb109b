import { resolve } from "node:path";
import type { Command } from "commander";
import type { BackupRepository } from "../../protocol/backup/index.js";
import { invalid, visible } from "../../protocol/control/text.js";
import { formatSize } from "../../protocol/control/values.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { Job, Watch } from "../transfer/job.js";
import { globalOptions, withClient } from "./command.js";
import { printLines } from "./output.js";

const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"];
const REDRAW_MS = 100;
const BAR_WIDTH = 20;
const CLEAR_LINE = "\r\x1b[K";

function progressText(label: string, done: number, totalBytes?: number): string {
  if (!totalBytes) return `${label} ${done}`;
  const bar = "#".repeat(Math.floor((BAR_WIDTH * done) / totalBytes)).padEnd(BAR_WIDTH);
  return `[${bar}] ${formatSize(done)} of ${formatSize(totalBytes)}  ${label}`;
}

/** Runs a task with a progress bar on a terminal. A signal stops it in good order, and a second one at once. */
export async function watching<T>(task: (watch: Watch) => Promise<T>): Promise<T> {
  const { stderr } = process;
  const stop = new AbortController();
  const interrupt = (): void =>
    stop.abort(new RetrolunError("CANCELLED", "interrupted; nothing half-written is left"));
  const draw = (text: string): void => {
    if (stderr.isTTY) stderr.write(CLEAR_LINE + visible(text).slice(0, (stderr.columns || 80) - 1));
  };
  let drawnMs = -Infinity;
  for (const signal of SIGNALS) process.once(signal, interrupt);
  try {
    return await task({
      signal: stop.signal,
      progress(...state): void {
        if (performance.now() - drawnMs < REDRAW_MS) return;
        drawnMs = performance.now();
        draw(progressText(...state));
      },
      note(text): void {
        draw("");
        printLines([`retrolun: ${text}`], stderr);
      },
    });
  } catch (error) {
    throw stop.signal.reason ?? error;
  } finally {
    for (const signal of SIGNALS) process.off(signal, interrupt);
    draw("");
  }
}

/** The same with a daemon. */
export function withJob<T>(command: Command, task: (job: Job) => Promise<T>): Promise<T> {
  return withClient(command, (client) =>
    watching(async (watch) => {
      const { Job } = await import("../transfer/job.js");
      const job = new Job(client, globalOptions(command).data, watch);
      return task(job).finally(() => job.close());
    }),
  );
}

/** One spelling for each repository, which also holds in the daemon's working directory. */
export function repositoryLocation(text: string): string {
  if (/^s3:\/\//i.test(text)) return `s3${text.slice(2).replace(/\/+$/, "")}`;
  if (text === "" || /^\w+:\/\//.test(text))
    throw invalid("a repository is a directory or s3://bucket/prefix");
  return resolve(text);
}

export async function withRepository<T>(
  text: string,
  task: (repository: BackupRepository) => Promise<T>,
  create = false,
): Promise<T> {
  const { openRepository } = await import("../transfer/open-repository.js");
  const [repository, storage] = await openRepository(repositoryLocation(text), { create });
  return task(repository).finally(() => storage.close?.());
}
