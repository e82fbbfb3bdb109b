import { execa } from "execa";
import { PROJECT_ROOT } from "./rigs/project.js";

/** Vitest's global setup: tests that start the daemon must never meet a stale dist/. */
export async function setup(): Promise<void> {
  await execa("tsc", ["--noCheck", "--declaration", "false"], { cwd: PROJECT_ROOT, preferLocal: true });
}
