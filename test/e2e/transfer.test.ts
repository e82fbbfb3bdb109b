import { randomBytes } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { CreateBucketCommand, S3Client } from "@aws-sdk/client-s3";
import { execa } from "execa";
import { describe, expect, it, onTestFinished } from "vitest";
import { formatNbdUri, NbdClient, NbdServer } from "../../protocol/nbd/index.js";
import { ReadOnlyDevice } from "../../protocol/read-only-device.js";
import { CEPH_TOOLS, startCeph } from "../../scripts/rigs/ceph.js";
import { RETROLUN_BIN } from "../../scripts/rigs/project.js";
import { PATIENT } from "../daemon/rig.js";
import { type Daemon, startDaemon } from "../support/daemon.js";
import { scratchDirectory } from "../support/scratch.js";
import { missing } from "../support/tools.js";

const MIB = 2 ** 20;

/** An NBD export that stops answering after its first 16 MiB, by when some have been copied. */
async function stallingSource() {
  let stall!: () => void;
  let release!: () => void;
  const stalled = new Promise<void>((resolve) => {
    stall = resolve;
  });
  const released = new Promise<void>((resolve) => {
    release = resolve;
  });
  const device = new (class extends ReadOnlyDevice {
    sizeBytes = 64 * MIB;
    read(offsetBytes: number, target: Buffer) {
      target.fill(1);
      if (offsetBytes < 16 * MIB) return undefined;
      stall();
      return released;
    }
  })();
  const server = new NbdServer({
    exports: { list: () => [], open: async () => ({ device, readOnly: true }) },
  });
  const path = join(scratchDirectory(), "source.sock");
  await server.listen({ path });
  onTestFinished(() => {
    release();
    return server.close();
  });
  return { uri: formatNbdUri({ path, exportName: "" }), stalled, release };
}

async function liveBytes(daemon: Daemon) {
  await daemon.call("gc");
  return (await daemon.call<{ space: { liveBytes: number } }>("status")).space.liveBytes;
}

async function write(daemon: Daemon, offset: number, data: Buffer) {
  const client = await NbdClient.connect(daemon.uri("db"));
  await client.write(offset, data).finally(() => client.close());
}

describe("an import that is cut short", () => {
  it.each(["SIGINT", "SIGKILL", "a crash of the daemon"] as const)("leaves no LUN after %s", async (how) => {
    const daemon = await startDaemon();
    const source = await stallingSource();
    const args = [RETROLUN_BIN, "--data", daemon.directory, "image", "import", source.uri, "vm"];
    const command = execa(process.execPath, args, { reject: false });
    await source.stalled;
    expect(await liveBytes(daemon)).toBeGreaterThan(MIB);
    expect(await daemon.call("lun.list")).toEqual({ luns: [] });
    if (how === "a crash of the daemon") {
      await daemon.kill();
      source.release();
      await daemon.start();
    } else command.kill(how);
    const { exitCode, stderr } = await command;
    if (how !== "SIGKILL") expect([exitCode, stderr]).toEqual([1, expect.stringMatching(/^retrolun: .*$/)]);
    await expect.poll(() => liveBytes(daemon), PATIENT).toBe(0);
    expect(await daemon.call("lun.list")).toEqual({ luns: [] });
  });
});

it("backs up incrementally after a crash, which leaves no snapshot of an unfinished backup", async () => {
  const daemon = await startDaemon(["--lun", "db:1M"]);
  const folder = scratchDirectory();
  const data = randomBytes(MIB);
  await write(daemon, 0, data);
  await daemon.cli("backup", "create", "db", join(folder, "repo"));
  await write(daemon, 0, data.fill(7, 0, 4096).subarray(0, 4096));
  const unfinished = await daemon.connect();
  await unfinished.call("source.open", { points: ["db"], series: "00000000" });
  await daemon.kill();
  await daemon.start();
  expect(await daemon.call("snapshot.list")).toMatchObject({ snapshots: [{}] });
  expect(await daemon.json("backup", "create", "db", join(folder, "repo"))).toMatchObject({
    members: [{ readBytes: 4096 }],
  });
  await daemon.stop();
  await daemon.cli("backup", "restore", join(folder, "repo"), "--to-file", join(folder, "db"));
  expect(readFileSync(join(folder, "db")).equals(data)).toBe(true);
  expect(readdirSync(folder).sort()).toEqual(["db", "repo"]);
});

describe.skipIf(missing(...CEPH_TOOLS))("a repository on S3", () => {
  it("takes backups, and serves, prunes, verifies and restores them", { timeout: 240_000 }, async () => {
    const { stop, endpoint, region, ...credentials } = await startCeph(scratchDirectory());
    onTestFinished(stop);
    const s3 = new S3Client({ endpoint, region, credentials, forcePathStyle: true });
    await s3.send(new CreateBucketCommand({ Bucket: "backups" })).finally(() => s3.destroy());
    const env = {
      AWS_ENDPOINT_URL: endpoint,
      AWS_REGION: region,
      AWS_ACCESS_KEY_ID: credentials.accessKeyId,
      AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
      AWS_EC2_METADATA_DISABLED: "true",
    };
    const daemon = await startDaemon(["--lun", "db:4M"], { env });
    const [repo, file] = ["s3://backups/site", join(scratchDirectory(), "db.raw")];
    const data = randomBytes(4 * MIB);
    await write(daemon, 0, data);
    await daemon.cli("backup", "create", "db", repo);
    await write(daemon, 0, data.fill(7, 0, MIB).subarray(0, MIB));
    expect(await daemon.json("backup", "create", "db", repo)).toMatchObject({
      members: [{ readBytes: MIB }],
    });
    await daemon.call("backup.serve", { repository: repo, name: "old" });
    expect(await daemon.json("backup", "prune", repo, "--keep-last", "1")).toMatchObject({
      removed: [expect.any(String)],
    });
    await daemon.cli("backup", "verify", repo);
    await daemon.cli("backup", "restore", repo, "--to-file", file);
    expect(readFileSync(file).equals(data)).toBe(true);
    const served = await NbdClient.connect(daemon.uri("old"));
    const seen = Buffer.alloc(4 * MIB);
    await served.read(0, seen).finally(() => served.close());
    expect(seen.equals(data)).toBe(true);
  });
});
