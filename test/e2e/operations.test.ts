import { once } from "node:events";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { describe, expect, test } from "vitest";
import { readConfig, readSettings } from "../../daemon/config.js";
import { storeOptions } from "../../daemon/store-options.js";
import { NbdClient } from "../../protocol/nbd/index.js";
import { PROJECT_ROOT, RETROLUN_BIN } from "../../scripts/rigs/project.js";
import { startDaemon } from "../support/daemon.js";
import { scratchDirectory } from "../support/scratch.js";
import { missing } from "../support/tools.js";
import { background } from "./clients.js";

const CONFIG = join(PROJECT_ROOT, "scripts/deploy/retrolun.toml");
const UNIT = join(PROJECT_ROOT, "scripts/deploy/retrolun.service");

test("the example configuration sets nothing as it is, and is valid with every line uncommented", async () => {
  const untouched = await readSettings({ data: "/srv" }, CONFIG);
  expect(await storeOptions(untouched)).toEqual({ directory: "/srv/store" });

  const path = join(scratchDirectory(), "retrolun.toml");
  writeFileSync(path, readFileSync(CONFIG, "utf8").replace(/^#(?=\w)/gm, ""));
  expect(await readConfig(path)).toMatchObject({
    maxSize: 500 * 2 ** 30,
    luns: [{ name: "db" }],
    tls: { ca: join(path, "../tls/ca-cert.pem") },
    remote: { uploadInterval: 5000 },
    log: { format: "json" },
  });
});

test("the help of serve shows the configuration file that the unit reads", async () => {
  const [option] = /--config \S+/.exec(readFileSync(UNIT, "utf8"));
  expect((await execa(process.execPath, [RETROLUN_BIN, "serve", "--help"])).stdout).toContain(option);
});

test("events and top follow a daemon, which outlives SIGHUP", async () => {
  const daemon = await startDaemon(["--lun", "db:1M", "--log-level", "silent"]);
  const events = background(process.execPath, [RETROLUN_BIN, "events", "--json", "--data", daemon.directory]);
  await events.until("it saw a reload", () => {
    daemon.service.signal("SIGHUP");
    return events.output.includes("nothing to reload");
  });
  const client = await NbdClient.connect(daemon.uri("db"));
  expect(await daemon.cli("top", "--interval", "100ms")).toMatch(
    /1 connection.*\n\nEXPORT +CONN.*\ndb +1 +0 /,
  );
  await client.close();

  expect(await daemon.stop()).toMatchObject({ code: 0 });
  expect(await events.exited).toMatchObject({ code: 1 });
  const lines = events.output.trim().split("\n");
  expect(lines.pop()).toMatch(/^retrolun: the daemon stopped/);
  expect(lines.map((line) => JSON.parse(line).message)).toContain('local opened "db"');
});

describe.skipIf(missing("script"))("top on a terminal", () => {
  test.for(["q", "\x03"])("ends at the key %j, and leaves the terminal as it was", async (key) => {
    const daemon = await startDaemon();
    const line = '"$NODE" "$BIN" top --interval 100ms && stty -a';
    const env = {
      SHELL: "/bin/sh",
      NODE: process.execPath,
      BIN: RETROLUN_BIN,
      RETROLUN_DATA: daemon.directory,
    };
    const top = execa("script", ["-qec", line, "/dev/null"], { env, timeout: 30_000 });
    await once(top.stdout, "data");
    top.stdin.write(key);
    expect((await top).stdout).toMatch(/No client is connected.* icanon /s);
  });
});

describe.skipIf(missing("systemd-analyze", "systemd-notify", "socat"))("under systemd", () => {
  test("the unit verifies without a warning, and is hardened", async () => {
    expect((await execa("systemd-analyze", ["verify", UNIT], { all: true })).all).toBe("");
    await execa("systemd-analyze", ["security", "--offline=true", "--threshold=20", UNIT]);
  });

  test("the daemon reports that it is ready", async () => {
    const path = join(scratchDirectory(), "notify.sock");
    const manager = background("socat", ["-u", `UNIX-RECV:${path}`, "-"]);
    await manager.until("it listened", () => existsSync(path));
    await startDaemon([], { env: { NOTIFY_SOCKET: path } });
    await manager.until("it was told", () => manager.output.length > 0);
    expect(manager.output).toMatch(/^READY=1/);
  });
});

describe.skipIf(missing("bash", "zsh", "fish"))("the completion script", () => {
  const LINE = "retrolun clone db@n";
  const SESSIONS = {
    bash: [
      `source <(retrolun completion bash); COMP_LINE='${LINE}' COMP_POINT=${LINE.length}; _retrolun retrolun @n db; echo $COMPREPLY`,
      "@nightly",
    ],
    zsh: [
      `compdef() {}; compadd() { print \${(P)2} }; source <(retrolun completion zsh); words=(${LINE}) CURRENT=3 PREFIX=db@n; _retrolun`,
      "db@nightly",
    ],
    fish: [`retrolun completion fish | source; complete --do-complete '${LINE}'`, "db@nightly"],
  };

  test("finishes a snapshot's name and a selector in each shell", async () => {
    const daemon = await startDaemon(["--lun", "db:1M"]);
    await daemon.call("snapshot.create", { snapshots: ["db@nightly"] });
    const home = scratchDirectory();
    writeFileSync(join(home, "retrolun"), `#!/bin/sh\nexec "$NODE" "$BIN" "$@"\n`, { mode: 0o755 });
    const env = {
      HOME: home,
      PATH: `${home}:${process.env.PATH}`,
      NODE: process.execPath,
      BIN: RETROLUN_BIN,
      RETROLUN_DATA: daemon.directory,
    };
    for (const [shell, [script, expected]] of Object.entries(SESSIONS)) {
      expect((await execa(shell, ["-c", script], { env })).stdout, shell).toBe(expected);
    }

    // The user types on after the colon, so no space may follow it.
    const selectors = {
      bash: [`compopt() { echo "$@"; }; ${SESSIONS.bash[0]}`, "-o nospace\n@time:"],
      zsh: [SESSIONS.zsh[0].replace(/print \S+/, "print -- $2 $open"), "-S db@time:"],
      fish: [SESSIONS.fish[0], "db@time:"],
    };
    for (const [shell, [script, expected]] of Object.entries(selectors)) {
      expect((await execa(shell, ["-c", script.replaceAll("@n", "@t")], { env })).stdout, shell).toBe(
        expected,
      );
    }
  });
});
