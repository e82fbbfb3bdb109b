import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { execa } from "execa";
import { describe, expect, test } from "vitest";
import { PROJECT_ROOT, RETROLUN_BIN } from "../../scripts/rigs/project.js";
import { startDaemon } from "../support/daemon.js";
import { scratchDirectory } from "../support/scratch.js";
import { missing } from "../support/tools.js";

const readme = readFileSync(join(PROJECT_ROOT, "README.md"), "utf8");

// start-script.test.ts runs the README's first commands, and kernel.test.ts those that need the kernel.
describe.skipIf(missing("mke2fs", "nbdcopy", "qemu-io", "qemu-img"))("the README", () => {
  test("has a recovery that works as typed", async () => {
    const section = readme.split(/^## /m).find((each) => each.startsWith("A recovery"))!;
    const script = [...section.matchAll(/```sh\n(.*?)```/gs)].map(([, block]) => block).join("");
    const daemon = await startDaemon();
    const cwd = scratchDirectory();
    writeFileSync(join(cwd, "retrolun"), '#!/bin/sh\nexec "$NODE" "$BIN" "$@"\n', { mode: 0o755 });
    const PATH = `${cwd}:${process.env.PATH}:/usr/sbin:/sbin`;
    const env = { PATH, NODE: process.execPath, BIN: RETROLUN_BIN, RETROLUN_DATA: daemon.directory };

    await execa("bash", ["-euc", script], { cwd, env });

    expect(readFileSync(join(cwd, "report.txt"), "utf8")).toBe("the only copy\n");
    await execa("qemu-img", ["compare", "-f", "raw", "-F", "raw", join(cwd, "docs.img"), daemon.uri("docs")]);
  });
});

test("every link and every test that the manual names exists", () => {
  const docs = readdirSync(join(PROJECT_ROOT, "docs"), { recursive: true }).filter((name) =>
    name.endsWith(".md"),
  );
  const broken = ["README.md", ...docs.map((name) => join("docs", name))].flatMap((page) => {
    const text = readFileSync(join(PROJECT_ROOT, page), "utf8");
    const links = [...text.matchAll(/\]\((?!https?:)([^)#]+)/g)].map(([, link]) => join(dirname(page), link));
    const tests = [...text.matchAll(/`(test\/[\w/.-]+)`/g)].map(([, path]) => path);
    return [...links, ...tests]
      .filter((path) => !existsSync(join(PROJECT_ROOT, path)))
      .map((path) => `${page}: ${path}`);
  });
  expect(broken).toEqual([]);
});
