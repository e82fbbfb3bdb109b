import { cpSync, existsSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { PROJECT_ROOT } from "../../scripts/rigs/project.js";
import { scratchDirectory } from "../support/scratch.js";

/** The working tree's sources in a scratch directory, with nothing built. */
export async function copyOfSources({ withDependencies = false } = {}) {
  const copy = scratchDirectory();
  const list = ["ls-files", "-z", "--cached", "--others", "--exclude-standard"];
  const { stdout } = await execa("git", list, { cwd: PROJECT_ROOT });
  for (const file of stdout.split("\0")) {
    if (file && existsSync(join(PROJECT_ROOT, file))) cpSync(join(PROJECT_ROOT, file), join(copy, file));
  }
  if (withDependencies) symlinkSync(join(PROJECT_ROOT, "node_modules"), join(copy, "node_modules"));
  return copy;
}
