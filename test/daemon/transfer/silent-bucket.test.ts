import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import { BackupRepository } from "../../../protocol/backup/index.js";
import { awsEnvironment } from "../../../scripts/rigs/bucket.js";
import { MemoryDevice } from "../../support/memory-device.js";
import { MemoryStorage } from "../../support/memory-storage.js";
import { BLOCK, firstByte, PATIENT, promptly, Rig, refused } from "../rig.js";

/** Serves objects for reading as the bucket `b`, until it is made silent. */
async function startBucket({ objects }: MemoryStorage) {
  const bucket = { isSilent: false, unanswered: 0 };
  const server = createServer((request, response) => {
    if (bucket.isSilent) return void bucket.unanswered++;
    const { pathname, searchParams } = new URL(request.url!, "http://localhost");
    const prefix = searchParams.get("prefix");
    if (prefix === null) return void response.end(objects.get(pathname.slice("/b/".length)));
    const entries = [...objects]
      .filter(([key]) => key.startsWith(prefix))
      .map(([key, { length }]) => `<Contents><Key>${key}</Key><Size>${length}</Size></Contents>`);
    response.end(`<ListBucketResult>${entries.join("")}</ListBucketResult>`);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const endpoint = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const access = { endpoint, region: "us-east-1", accessKeyId: "test", secretAccessKey: "test" };
  const environment = { ...awsEnvironment(access), AWS_ENDPOINT_URL_S3: endpoint };
  for (const [name, value] of Object.entries(environment)) vi.stubEnv(name, value);
  onTestFinished(() => {
    vi.unstubAllEnvs();
    server.close().closeAllConnections();
  });
  return bucket;
}

async function serveBackup() {
  const storage = new MemoryStorage();
  const device = new MemoryDevice(BLOCK);
  await device.write(0, Buffer.alloc(BLOCK, 7));
  await (await BackupRepository.open(storage, { create: true })).create([{ name: "db", source: {}, device }]);
  const rig = await Rig.start();
  const bucket = await startBucket(storage);
  await rig.call("backup.serve", { name: "old", repository: "s3://b" });
  /** Starts a request that the bucket never answers. `failed` checks that it fails in the end. */
  const stall = async (request: () => Promise<unknown>) => {
    bucket.isSilent = true;
    const failed = expect(request()).rejects.toThrow();
    await expect.poll(() => bucket.unanswered, PATIENT).toBeGreaterThan(0);
    return { failed };
  };
  return { rig, stall };
}

describe("a served backup whose bucket has gone silent", () => {
  it("does not hold up a stop during a read", async () => {
    const { rig, stall } = await serveBackup();
    const client = await rig.connect("old");
    const { failed } = await stall(() => firstByte(client));
    await promptly(rig.daemon.close());
    await failed;
  });

  it("does not hold up a stop while its repository is being opened", async () => {
    const { rig, stall } = await serveBackup();
    expect(await rig.read("old")).toBe(7);
    await rig.restart();
    const { failed } = await stall(() => rig.connect("old"));
    await promptly(rig.daemon.close());
    await failed;
  });

  it("does not hold up the call that cuts its client", async () => {
    const { rig, stall } = await serveBackup();
    const client = await rig.connect("old");
    const { failed } = await stall(() => firstByte(client));
    await promptly(rig.call("backup.unserve", { name: "old", force: true }));
    await failed;
    await refused(rig.connect("old"), "NBD_NO_EXPORT");
  });
});
