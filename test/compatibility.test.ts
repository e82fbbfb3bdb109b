/**
 * Data that earlier versions wrote, which every later one must open whole. Never change a folder under
 * fixtures/. When a format changes, add one: RETROLUN_NEW_FIXTURE=v2 npx vitest run compatibility
 */
import { cpSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { BackupRepository, DirectoryStorage } from "../protocol/backup/index.js";
import { readComponentsFile } from "../protocol/images/components/index.js";
import { Store } from "../providers/journal/index.js";
import { readBytes, withClient } from "./e2e/clients.js";
import { TestAuthority } from "./support/certificates.js";
import { freePort, startDaemon } from "./support/daemon.js";
import { scratchDirectory } from "./support/scratch.js";

const FIXTURES = join(import.meta.dirname, "fixtures");
const BLOCK = 4096;
const FAR = 2 ** 40;
const BUCKET = { key: Buffer.alloc(32, "fixture"), compress: true };

/** Blocks, each filled with one value. */
const blocks = (...values: number[]) => Buffer.concat(values.map((value) => Buffer.alloc(BLOCK, value)));

async function writeStore(folder: string) {
  const { certPath, keyPath, caPath } = new TestAuthority(scratchDirectory()).server();
  const daemon = await startDaemon([
    ...["--max-size", "32M", "--tls-cert", certPath, "--tls-key", keyPath, "--tls-ca", caPath],
    ...["--listen", `127.0.0.1:${await freePort()}`, "--control-listen", `127.0.0.1:${await freePort()}`],
  ]);
  const write = (name, offset, data) => withClient(daemon.uri(name), (client) => client.write(offset, data));
  const run = (line: string) => daemon.cli(...line.split(" "));
  const backUp = () => daemon.cli("backup", "create", "db", join(folder, "repository"));
  await run("container create acme --quota 8T");
  await run("lun create db 2T --keep 36500d --container acme");
  await run("lun create gone 1M --keep 0");
  await write("db", 0, blocks(1, 1, 1));
  await write("db", FAR, blocks(7));
  await run("snapshot create db@first");
  await backUp();
  await write("db", 0, blocks(2));
  const { seq, time } = await daemon.call("bookmark.add", { target: "db", attributes: { path: "/ä,b" } });
  await run("clone db copy");
  await write("gone", 0, Buffer.alloc(64 * BLOCK, 9));
  await withClient(daemon.uri("gone"), (client) => client.trim(BLOCK, 63 * BLOCK));
  for (const line of [
    "snapshot create gone@kept",
    "lun delete gone",
    "host add backup --cert-name backup.example",
    "unmask db --host backup --read-only",
    "mark copy --read-only",
    "label set db env=prod",
    "volume create part db:4k:8k",
    `snapshot create part@sent --transportable --to backup --document ${join(folder, "document.xml")}`,
    "gc",
  ])
    await run(line);
  await withClient(daemon.uri("db"), (client) => client.zero(2 * BLOCK, BLOCK));
  await backUp();
  // Left to recovery, so that the records themselves are read too.
  await write("db", BLOCK, blocks(3));
  await run("lun resize db 3T");
  await daemon.kill();
  for (const name of ["format", "log", "catalog"]) {
    cpSync(join(daemon.directory, "store", name), join(folder, "data/store", name), { recursive: true });
  }
  writeFileSync(join(folder, "moment.json"), `${JSON.stringify({ seq, time })}\n`);
}

async function writeBucket(folder: string) {
  const storage = new DirectoryStorage(join(folder, "bucket"));
  const store = await Store.open({ directory: scratchDirectory(), remote: { storage, ...BUCKET } });
  await store.commit([
    { kind: "createLun", name: "db", sizeBytes: 2 * BLOCK, keepMs: 0, whenFull: "shorten" },
  ]);
  await store.device("db").write(0, blocks(4, 5));
  await store.close();
}

if (process.env.RETROLUN_NEW_FIXTURE) {
  test("writes a new fixture", async () => {
    const folder = scratchDirectory();
    await writeStore(folder);
    await writeBucket(folder);
    const target = join(FIXTURES, process.env.RETROLUN_NEW_FIXTURE!);
    cpSync(folder, target, { recursive: true, force: false, errorOnExist: true });
    expect(readdirSync(join(target, "data/store/log")).join()).toMatch(/\.pack,.*\.log/);
  });
}

describe.each(readdirSync(FIXTURES))("what %s wrote", (version) => {
  function copyOf(name: string): string {
    const copy = join(scratchDirectory(), name);
    cpSync(join(FIXTURES, version, name), copy, { recursive: true });
    return copy;
  }

  test("a store opens with its data, history and settings, also after a collection", async () => {
    const { seq, time } = JSON.parse(readFileSync(copyOf("moment.json"), "utf8"));
    const daemon = await startDaemon([], { directory: copyOf("data") });
    const expected = {
      db: [2, 3, 0],
      "db@first": [1, 1, 1],
      [`db@seq:${seq}`]: [2, 1, 1],
      [`db@time:${time}`]: [2, 1, 1],
      "db@bookmark:path=/ä\\,b": [2, 1, 1],
      copy: [2, 1, 1],
      "gone@kept": [9, 0],
      part: [3, 0],
      "part@sent": [1, 1],
    };
    for (const _ of ["before", "after"]) {
      for (const [point, values] of Object.entries(expected)) {
        expect(
          (await readBytes(daemon.uri(point), 0, values.length * BLOCK)).equals(blocks(...values)),
          point,
        ).toBe(true);
      }
      expect(await readBytes(daemon.uri("db"), FAR, BLOCK)).toEqual(blocks(7));
      await daemon.call("gc");
    }
    expect((await daemon.call("lun.list")).luns).toMatchObject([
      { name: "copy", readOnly: true },
      {
        name: "db",
        size: 3 * FAR,
        container: "acme",
        hosts: [{ host: "local" }, { host: "backup", readOnly: true }],
      },
      { name: "gone", deleted: true },
    ]);
    expect((await daemon.call("label.find", { labels: { env: "prod" } })).luns).toHaveLength(1);
    expect(await daemon.call("scrub")).toMatchObject({ ok: true });
  });

  test("a repository verifies, and gives its full and its incremental backup", async () => {
    const repository = await BackupRepository.open(new DirectoryStorage(copyOf("repository")));
    expect(await repository.verify()).toMatchObject({ ok: true });
    const contents = [];
    for (const { id } of (await repository.list()).backups) {
      contents.push(Buffer.alloc(3 * BLOCK));
      await (await repository.openMember({ backup: id })).read(0, contents.at(-1));
    }
    expect(contents).toEqual([blocks(1, 1, 1), blocks(2, 1, 0)]);
  });

  test("a document names its volume's extents", async () => {
    const { volumes } = await readComponentsFile(copyOf("document.xml"));
    expect(volumes).toMatchObject([
      {
        name: "part",
        extents: [{ offsetBytes: BLOCK, lengthBytes: 2 * BLOCK }],
        mappings: [{ target: { sizeBytes: 2 * FAR } }],
      },
    ]);
  });

  test("a bucket can be taken over", async () => {
    const remote = { storage: new DirectoryStorage(copyOf("bucket")), role: "take-over", ...BUCKET } as const;
    const store = await Store.open({ directory: scratchDirectory(), remote });
    const bytes = Buffer.alloc(2 * BLOCK);
    await store.device("db").read(0, bytes);
    await store.close();
    expect(bytes).toEqual(blocks(4, 5));
  });
});
