import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { describe, expect, test } from "vitest";
import { startDaemon } from "../support/daemon.js";
import { scratchDirectory } from "../support/scratch.js";
import { missing } from "../support/tools.js";
import { qemuIo } from "./clients.js";
import { copyOfSources } from "./sources.js";

async function expectToInstallAndServe(specifier) {
  const cwd = scratchDirectory();
  writeFileSync(join(cwd, "package.json"), "{}");
  await execa("npm", ["install", "--prefer-offline", "--no-audit", "--no-fund", specifier], { cwd });
  const bin = join(cwd, "node_modules/.bin/retrolun");
  expect((await execa(bin, ["--help"], { cwd })).stdout).toContain("serve");
  expect(readdirSync(join(cwd, "node_modules/retrolun/dist"))).toEqual(["daemon", "protocol", "providers"]);

  const daemon = await startDaemon(["--lun", "db:8M"], { bin });
  await qemuIo(daemon.uri("db"), "write -P 5 0 1M");
  await daemon.cli("snapshot", "create", "db@s");
  await qemuIo(daemon.uri("db@s"), "read -P 5 0 1M");

  const program = `const { NbdClient } = await import("retrolun/nbd");
    await import("retrolun/control");
    await import("retrolun/provider");
    console.log(JSON.stringify(await NbdClient.list(process.argv[1])));`;
  const { stdout } = await execa("node", ["--input-type=module", "-e", program, daemon.uri("")], { cwd });
  expect(JSON.parse(stdout)).toContain("db");
}

describe.skipIf(missing("git", "npm", "qemu-io"))("outside the checkout", { timeout: 300_000 }, () => {
  test("the package from npm pack serves a LUN", async () => {
    const cwd = await copyOfSources({ withDependencies: true });
    const { stdout } = await execa("npm", ["pack", "--silent"], { cwd, lines: true });
    await expectToInstallAndServe(join(cwd, stdout.at(-1)));
  });

  test("the package from a git URL serves a LUN", async () => {
    const cwd = await copyOfSources();
    const settings = ["user.name=test", "user.email=test@example.invalid", "commit.gpgsign=false"];
    await execa("git", ["init"], { cwd });
    await execa("git", ["add", "."], { cwd });
    await execa("git", [...settings.flatMap((setting) => ["-c", setting]), "commit", "-m", "Sources"], {
      cwd,
    });
    await expectToInstallAndServe(`git+file://${cwd}`);
  });
});
