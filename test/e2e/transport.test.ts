import { spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { execa } from "execa";
import { describe, expect, it } from "vitest";
import { createAuthority, issue } from "../../daemon/operations/certificates.js";
import { parseComponents } from "../../protocol/images/components/index.js";
import { Daemon } from "../../scripts/rigs/daemon.js";
import { RETROLUN_BIN } from "../../scripts/rigs/project.js";
import { accepts } from "../../scripts/rigs/sockets.js";
import { scratchDirectory } from "../support/scratch.js";
import { findTool, missing, unavailable } from "../support/tools.js";
import { background, MIB, qemuIo } from "./clients.js";

const ORIGIN = "192.0.2.1";
const run = async (tool: string, ...args: string[]) => (await execa(findTool(tool)!, args)).stdout;

/** A network namespace that lasts as long as the test. */
async function namespace() {
  const holder = background("unshare", ["--net", "sh", "-c", "echo made; exec cat"]);
  await holder.until("it had a namespace", () => holder.output.includes("made"));
  const enter = ["--target", String(holder.pid), "--net"];
  return {
    pid: String(holder.pid),
    run: (tool: string, ...args: string[]) => run("nsenter", ...enter, findTool(tool)!, ...args),
    async serve(files: { cert: string; key: string; ca: string }, ...args: string[]) {
      const daemon = new Daemon({ directory: join(scratchDirectory(), "data") });
      const tls = ["--tls-cert", files.cert, "--tls-key", files.key, "--tls-ca", files.ca];
      const command = [process.execPath, RETROLUN_BIN, "serve", "--data", daemon.directory, ...tls, ...args];
      await background("nsenter", [...enter, ...command]).until("it was ready", () =>
        accepts({ path: daemon.controlSocket }),
      );
      return daemon;
    },
  };
}

describe.skipIf(
  missing("ip", "nsenter", "openssl", "nbdcopy", "qemu-io", "mke2fs") ||
    (spawnSync("unshare", ["--net", "true"]).status !== 0 && unavailable("network namespaces")),
)("between daemons in separate network namespaces", () => {
  it("a spanned ext4 volume passes e2fsck, a third host gets nothing, and the neighbour cannot be read", async () => {
    const scratch = scratchDirectory();
    const [here, there] = [await namespace(), await namespace()];
    await here.run("ip", "link", "add", "wire", "type", "veth", "peer", "name", "wire", "netns", there.pid);
    for (const [side, address] of [
      [here, ORIGIN],
      [there, "192.0.2.2"],
    ] as const) {
      await side.run("ip", "address", "add", `${address}/24`, "dev", "wire");
      await side.run("ip", "link", "set", "wire", "up");
    }
    const signing = { ca: join(scratch, "ca"), validMs: 86_400_000 };
    await createAuthority(signing.ca, signing.validMs);
    const server = await issue("server", join(scratch, "server"), [ORIGIN], signing);
    const mine = await issue("client", join(scratch, "backup"), ["backup.example"], signing);
    const theirs = await issue("client", join(scratch, "third"), ["third.example"], signing);
    const listening = ["--listen", `${ORIGIN}:10809`, "--control-listen", `${ORIGIN}:10810`];
    const [origin, backup, third] = await Promise.all([
      here.serve(server, ...listening, "--lun", "a:8M", "--lun", "b:8M"),
      there.serve(mine),
      there.serve(theirs),
    ]);
    for (const name of ["backup", "third"])
      await origin.call("host.add", { name, certName: `${name}.example` });
    await origin.cli("volume", "create", "vol", "a:1M:4M", "b:2M:6M");
    await origin.call("volume.create", { name: "neighbour", extents: ["a:5M:3M"] });
    await qemuIo(origin.uri("neighbour"), "write -P 0x5a 0 3M");
    const [tree, image, document, copy] = ["tree", "image", "set.xml", "copy"].map((name) =>
      join(scratch, name),
    );
    mkdirSync(tree);
    writeFileSync(join(tree, "file"), randomBytes(5 * MIB));
    await run("mke2fs", "-q", "-t", "ext4", "-d", tree, image, "10M");
    await run("nbdcopy", image, origin.uri("vol"));

    await origin.cli(
      "snapshot",
      "create",
      "vol@s",
      "--transportable",
      "--to",
      "backup",
      "--document",
      document,
    );
    await qemuIo(origin.uri("vol"), "write -z 0 10M");
    expect(await third.tryCli("import", document)).toMatchObject({
      exitCode: 1,
      stderr: expect.stringContaining("no such set"),
    });
    const { usedBytes } = await backup.call<{ usedBytes: number }>("status");
    expect(await backup.cli("import", document)).toMatch(/^vol@s +vol$/m);
    await run("nbdcopy", backup.uri("vol"), copy);
    await run("e2fsck", "-fn", copy);
    expect(readFileSync(copy).equals(readFileSync(image))).toBe(true);
    expect((await backup.call("status")).usedBytes).toBeLessThan(usedBytes + MIB);

    const [raw] = parseComponents(readFileSync(document)).volumes[0]!.mappings[0]!.target.addresses;
    const fetch = (uri: string, { cert }: { cert: string }) =>
      there.run("nbdcopy", `${uri}?tls-certificates=${dirname(cert)}`, copy);
    await fetch(raw, mine);
    const expected = Buffer.concat([
      Buffer.alloc(MIB),
      readFileSync(image).subarray(0, 4 * MIB),
      Buffer.alloc(3 * MIB),
    ]);
    expect(readFileSync(copy).equals(expected)).toBe(true);
    await expect(fetch(raw, theirs)).rejects.toThrow(/no export/);
    for (const name of ["neighbour", "a"])
      await expect(fetch(`nbds://${ORIGIN}/${name}`, mine)).rejects.toThrow(/no export/);
  });
});
