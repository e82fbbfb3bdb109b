import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { PROJECT_ROOT } from "../../scripts/rigs/project.js";
import { PATIENT } from "../daemon/rig.js";
import { isRunning, textOf } from "../daemon/sets-rig.js";
import { startDaemon } from "../support/daemon.js";
import { scratchDirectory } from "../support/scratch.js";
import { readBytes, withClient } from "./clients.js";

/** The example provider, which kills the daemon after the call that a file names. */
const DYING_PROVIDER = `
import { readFileSync, writeFileSync } from "node:fs";
import example from ${JSON.stringify(join(PROJECT_ROOT, "dist/providers/example/index.js"))};
export default ({ trigger }) => {
  const provider = example();
  for (const call of ["beginPrepare", "endPrepare", "preCommit", "commit", "postCommit", "targetLuns"]) {
    const real = provider[call].bind(provider);
    provider[call] = async (...args) => {
      const result = await real(...args);
      if (readFileSync(trigger, "utf8") !== call) return result;
      writeFileSync(trigger, "");
      process.kill(process.pid, "SIGKILL");
    };
  }
  return provider;
};`;

it("leaves writers thawed, writes flowing and no remains after kill -9 at each phase", {
  timeout: 180_000,
}, async () => {
  const scratch = scratchDirectory();
  const file = (name: string, content: string | Buffer = "") => {
    writeFileSync(join(scratch, name), content);
    return join(scratch, name);
  };
  const [trigger, state, child] = [file("trigger"), file("state", "thawed"), file("child")];
  file("dying.mjs", DYING_PROVIDER);
  const config = file(
    "config.toml",
    `[[providers]]\nmodule = "dying.mjs"\noptions = { trigger = "${trigger}" }`,
  );
  const daemon = await startDaemon(["--config", config, "--lun", "db:64k", "--lun", "other:64k"]);
  for (const name of ["old", "mirrored"])
    await daemon.call("lun.attach", { name, path: file(name, Buffer.alloc(65_536)) });
  await daemon.call("volume.create", { name: "vol", extents: ["db:4k:4k"] });
  // The freeze outlives its daemon, unless something ends it.
  const dieAt = (phase: string) =>
    `if grep -qx ${phase} ${trigger}; then : >${trigger}; sleep 100 & echo $! >${child}; kill -9 $PPID; wait; fi`;
  await daemon.call("writer.add", {
    name: "app",
    for: "vol",
    freeze: `printf frozen >${state}; ${dieAt("freeze")}`,
    thaw: `${dieAt("thaw")}; printf thawed >${state}`,
  });
  const providers = { vol: "journal", old: "copy-before-write", mirrored: "mirror", other: "example" };
  const takeSet = async () => {
    const requester = await daemon.connect();
    const { setId } = await requester.call("set.start");
    for (const [name, provider] of Object.entries(providers))
      await requester.call("set.add", { setId, snapshot: `${name}@s`, provider });
    await requester.call("set.commit", { setId });
    await requester.close();
  };
  const providerFiles = () =>
    ["attached", "providers"]
      .flatMap((folder) =>
        readdirSync(join(daemon.directory, folder), { recursive: true, withFileTypes: true }),
      )
      .filter((entry) => entry.isFile() && !/\.(lun|snapshots|mirrors)$/.test(entry.name))
      .map(({ name }) => name);

  const phases = [
    "beginPrepare",
    "endPrepare",
    "freeze",
    "preCommit",
    "commit",
    "postCommit",
    "thaw",
    "targetLuns",
  ];
  for (const [index, phase] of phases.entries()) {
    file("trigger", phase);
    await expect(takeSet(), phase).rejects.toThrow();
    expect((await daemon.service.exited).signal).toBe("SIGKILL");
    expect(textOf(state), phase).toBe(index >= 2 && index <= 6 ? "frozen" : "thawed");
    if (phase === "freeze") await expect.poll(() => isRunning(textOf(child)), PATIENT).toBe(false);
    await daemon.start();
    await expect.poll(() => textOf(state), PATIENT).toBe("thawed");
    expect(await daemon.call("set.list"), phase).toEqual({ sets: [] });
    expect((await daemon.call("snapshot.list")).snapshots, phase).toEqual([]);
    expect(providerFiles(), phase).toEqual([]);
    for (const name of Object.keys(providers))
      await withClient(daemon.uri(name), (client) => client.write(0, Buffer.of(index)));
  }

  await takeSet();
  await daemon.kill();
  await daemon.start();
  for (const name of Object.keys(providers)) {
    await withClient(daemon.uri(name), (client) => client.write(0, Buffer.of(99)));
    expect((await readBytes(daemon.uri(`${name}@s`), 0, 1))[0], name).toBe(phases.length - 1);
  }
});
