// Writes docs/reference/ from the command tree and the control schemas.
import { mkdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { cliReference } from "./reference/cli.js";
import { controlReference } from "./reference/control.js";
import { PROJECT_ROOT } from "./rigs/project.js";

const directory = join(PROJECT_ROOT, "docs/reference");
await mkdir(directory, { recursive: true });
await writeFile(join(directory, "cli.md"), cliReference());
await writeFile(join(directory, "control.md"), controlReference());
