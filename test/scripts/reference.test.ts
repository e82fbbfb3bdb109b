import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { cliReference } from "../../scripts/reference/cli.js";
import { controlReference } from "../../scripts/reference/control.js";
import { PROJECT_ROOT } from "../../scripts/rigs/project.js";

test.each([
  ["cli.md", cliReference],
  ["control.md", controlReference],
])("docs/reference/%s is current; if not, run npm run reference", (name, generate) => {
  expect(readFileSync(join(PROJECT_ROOT, "docs/reference", name), "utf8")).toBe(generate());
});
