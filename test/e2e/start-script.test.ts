import { join } from "node:path";
import { execa } from "execa";
import { describe, expect, test } from "vitest";
import { scratchDirectory } from "../support/scratch.js";
import { missing } from "../support/tools.js";
import { background } from "./clients.js";
import { copyOfSources } from "./sources.js";

describe.skipIf(missing("git", "nbdinfo"))("the start script", () => {
  test("builds, serves a demo LUN, prints commands that work, and exits 0 on SIGTERM", async () => {
    // In a copy, because a build here would rewrite dist/ under the other tests.
    const cwd = await copyOfSources({ withDependencies: true });
    const env = { ...process.env, RETROLUN_DATA: join(scratchDirectory(), "it's a & b") };
    const script = background("bash", ["scripts/start.sh", "--lun", "extra:1M"], { cwd, env });
    await script.until("it printed commands", () => script.output.includes("-disconnect"));

    const commands = script.output.match(/^ {2}(nbdinfo|node) .*/gm);
    expect(commands).toHaveLength(3);
    const { stdout } = await execa("sh", ["-ec", commands.join("\n")]);
    expect(stdout).toContain('export="demo"');
    expect(stdout).toContain('export="demo@first"');
    expect((await execa("node", ["dist/daemon/bin.cjs", "lun", "list"], { cwd, env })).stdout).toContain(
      "extra",
    );
    expect(await script.stop()).toEqual({ code: 0, signal: null });
  });
});
