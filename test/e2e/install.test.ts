import { chmodSync, chownSync, mkdirSync, readdirSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { describe, expect, onTestFinished, test } from "vitest";
import { PROJECT_ROOT } from "../../scripts/rigs/project.js";
import { Service } from "../../scripts/rigs/service.js";
import { accepts, unixUri } from "../../scripts/rigs/sockets.js";
import { startDaemon } from "../support/daemon.js";
import { scratchDirectory } from "../support/scratch.js";
import { missing } from "../support/tools.js";
import { qemuIo } from "./clients.js";
import { copyOfSources } from "./sources.js";

const NOBODY = 65_534;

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
  return cwd;
}

/** Each expected error proves that a name has a real type, and is not `any`. */
const TYPED_PROGRAM = `
  import { ControlClient } from "retrolun/control";
  import { type BlockDevice, NbdClient, NbdServer } from "retrolun/nbd";
  import type { Provider } from "retrolun/provider";

  const client = await ControlClient.connect();
  export const size: number = (await client.call("lun.show", { name: "db" })).size;
  export const device: BlockDevice = await NbdClient.connect("nbd://localhost/db");
  // @ts-expect-error
  await client.call("lun.show", { name: 5 });
  // @ts-expect-error
  new NbdServer({});
  // @ts-expect-error
  export const provider: Provider = {};`;

async function expectTypesAndNothingInternal(cwd) {
  writeFileSync(join(cwd, "program.mts"), TYPED_PROGRAM);
  const options = ["--noEmit", "--strict", "--module", "nodenext", "--types", "node", "--typeRoots"];
  await execa("tsc", [...options, join(PROJECT_ROOT, "node_modules/@types"), "program.mts"], {
    cwd,
    preferLocal: true,
    localDir: PROJECT_ROOT,
  });

  const program = `for (const name of process.argv.slice(1))
    console.log(await import(name).then(() => name, (error) => error.code));`;
  const internal = ["retrolun", "retrolun/dist/daemon/daemon.js", "retrolun/dist/protocol/nbd/wire.js"];
  const { stdout } = await execa("node", ["--input-type=module", "-e", program, ...internal], {
    cwd,
    lines: true,
  });
  expect(stdout).toEqual(internal.map(() => "ERR_PACKAGE_PATH_NOT_EXPORTED"));
  expect(readdirSync(join(cwd, "node_modules/retrolun/scripts"), { recursive: true }).sort()).toEqual([
    "deploy",
    "deploy/retrolun.service",
    "deploy/retrolun.toml",
  ]);
}

/** As nobody, if the tests run as root. With no --data, it must find its place in the home directory. */
async function expectToServeUnprivileged(cwd) {
  const user = process.getuid() === 0 ? { uid: NOBODY, gid: NOBODY } : {};
  const home = join(cwd, "home");
  chmodSync(cwd, 0o755);
  mkdirSync(home);
  if (user.uid) chownSync(home, NOBODY, NOBODY);
  const options = { ...user, cwd, env: { PATH: process.env.PATH, HOME: home } };
  const bin = join(cwd, "node_modules/.bin/retrolun");
  const data = join(home, ".local/share/retrolun");

  const daemon = new Service(bin, ["serve", "--lun", "db:8M"], options);
  onTestFinished(async () => void (await daemon.kill()));
  await daemon.until("it was ready", () => accepts({ path: join(data, "control.sock") }));
  await qemuIo(unixUri(join(data, "nbd.sock"), "db"), "write -P 5 0 1M");
  await execa(bin, ["snapshot", "create", "db@s"], { ...options, extendEnv: false });
  await qemuIo(unixUri(join(data, "nbd.sock"), "db@s"), "read -P 5 0 1M");
  expect(statSync(join(data, "store")).uid).not.toBe(0);
  expect(await daemon.stop()).toMatchObject({ code: 0 });
}

describe.skipIf(missing("git", "npm", "qemu-io"))("outside the checkout", { timeout: 300_000 }, () => {
  test("the package from npm pack serves a LUN, also without privilege, and has types", async () => {
    const cwd = await copyOfSources({ withDependencies: true });
    const { stdout } = await execa("npm", ["pack", "--silent"], { cwd, lines: true });
    const installed = await expectToInstallAndServe(join(cwd, stdout.at(-1)));
    await expectTypesAndNothingInternal(installed);
    await expectToServeUnprivileged(installed);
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
