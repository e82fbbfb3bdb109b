import { execa } from "execa";
import { PROJECT_ROOT } from "./rigs/project.js";

/** Vitest's global setup: tests that start the daemon must never meet a stale dist/. */
export async function setup(): Promise<void> {
  const run = execa({ cwd: PROJECT_ROOT, preferLocal: true });
  await run("tsc", ["--noCheck", "--declaration", "false"]);
  await run("rolldown", ["--config"]);
}
