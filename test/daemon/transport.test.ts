import { EventEmitter, once } from "node:events";
import { writeFileSync } from "node:fs";
import { connect } from "node:tls";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import { ControlClient } from "../../protocol/control/index.js";
import { parseComponents } from "../../protocol/images/components/index.js";
import { NbdClient } from "../../protocol/nbd/index.js";
import { RemoteLun } from "../../providers/remote/remote-lun.js";
import { type Credentials, TestAuthority } from "../support/certificates.js";
import { freePort } from "../support/daemon.js";
import { scratchDirectory } from "../support/scratch.js";
import { missing } from "../support/tools.js";
import { firstByte, PATIENT, promptly, Rig, refused } from "./rig.js";
import { attach, beside } from "./sets-rig.js";

const files = ({ certPath, keyPath, caPath }: Credentials) => ({ cert: certPath, key: keyPath, ca: caPath });
const pem = ({ cert, key, ca }: Credentials) => ({ tls: { cert, key, ca } });

/** `span` (1, 2) lies on `db` and `wal`, with `neighbour` (9) beside it; `part` (3) is on an attached file. */
async function start(snapshots = ["span@s", "part@s"]) {
  const authority = new TestAuthority(scratchDirectory());
  const [mine, third] = [authority.client("backup.example"), authority.client("third.example")];
  const loopback = async () => ({ host: "127.0.0.1", port: await freePort() });
  const origin = await Rig.start({
    tls: files(authority.server()),
    listen: [await loopback()],
    controlListen: await loopback(),
  });
  for (const name of ["backup", "third"])
    await origin.call("host.add", { name, certName: `${name}.example` });
  await origin.call("lun.create", { name: "wal", size: "1M" });
  await attach(origin, "file");
  const volumes = { span: ["db:4k:4k", "wal:0:4k"], neighbour: ["db:8k:4k"], part: ["file:4k:4k"] };
  for (const [name, extents] of Object.entries(volumes))
    await origin.call("volume.create", { name, extents });
  for (const [name, byte, block] of [
    ["span", 1, 0],
    ["span", 2, 1],
    ["neighbour", 9, 0],
    ["part", 3, 0],
  ] as const)
    await origin.write(name, byte, block);
  const { setId } = await origin.call("snapshot.create", { snapshots, transportable: true, to: "backup" });
  const { document } = await origin.call("set.document", { setId });
  const { copies } = await origin.call("set.status", { setId });
  const copyUri = (lun: string) => origin.tcp(copies.find((copy) => copy.startsWith(`${lun}@`))!, true);
  const backup = await Rig.start({ tls: files(mine), listen: [] });
  const isImported = async () => (await origin.call("set.status", { setId })).imported;
  return { origin, backup, setId, document, copies, copyUri, mine, third, isImported };
}

describe.skipIf(missing("openssl"))("a transportable set", () => {
  it("is born hidden, and shows its host only its own volumes, across restarts of both sides", async () => {
    const { origin, backup, document, copies, copyUri, mine } = await start();
    for (const name of copies) {
      expect(await origin.call("mark", { name })).toMatchObject({ hidden: true, readOnly: true });
      expect(origin.daemon.services.masks.grants(origin.daemon.services.namespace.subject(name))).toEqual([]);
    }
    expect(await origin.call("lun.show", { name: "db" })).toMatchObject({ hidden: false, readOnly: false });
    await refused(origin.connect(copyUri("db"), pem(mine)), "NBD_NO_EXPORT");
    await origin.write("span", 7);
    await origin.write("part", 7);
    await backup.call("lun.create", { name: "part", size: "1M" });

    expect(await backup.call("import", { document })).toMatchObject({
      imported: [
        { original: "span@s", name: "span" },
        { original: "part@s", name: "part-s" },
      ],
      missing: [],
    });
    await refused(backup.write("span", 5), "EPERM");
    expect((await NbdClient.list(copyUri("db"), pem(mine))).sort()).toEqual(copies.toSorted());
    const raw = await origin.connect(copyUri("db"), pem(mine));
    expect([raw.readOnly, await firstByte(raw, 1), await firstByte(raw, 2)]).toEqual([true, 1, 0]);
    expect(await raw.extents(8192, 4096)).toEqual([{ lengthBytes: 4096, hole: true, zero: true }]);

    const reader = await backup.connect("span");
    expect(await firstByte(reader)).toBe(1);
    await origin.daemon.close();
    const waiting = firstByte(reader, 1);
    await origin.restart();
    expect([await waiting, await firstByte(reader)]).toEqual([2, 1]);
    await backup.restart();
    expect(await backup.read("part-s")).toBe(3);
  });

  it("gives a third host nothing, and its own host no other call", async () => {
    const { origin, backup, setId, document, copyUri, mine, third } = await start();
    const stranger = await Rig.start({ tls: files(third), listen: [] });
    await refused(stranger.call("import", { document }), "SET_NOT_FOUND");
    await backup.call("import", { document });
    await refused(origin.connect(copyUri("db"), pem(third)), "NBD_NO_EXPORT");
    expect(await NbdClient.list(copyUri("db"), pem(third))).toEqual([]);
    const control = async (tls: object) => {
      const socket = connect({ ...origin.daemon.services.transportListener.address, ...tls });
      onTestFinished(() => void socket.destroy());
      await once(socket, "secureConnect");
      return new ControlClient(socket);
    };
    const release = { setId, importer: backup.daemon.services.store.id };
    await refused((await control(pem(third).tls)).call("transport.release", release), "SET_NOT_FOUND");
    const foreign = {
      ...pem(new TestAuthority(scratchDirectory()).client("backup.example")).tls,
      ca: mine.ca,
    };
    for (const tls of [{ ca: mine.ca }, foreign])
      await expect(
        control(tls).then((client) => client.call("transport.release", release)),
      ).rejects.toThrow();
    const own = await control(pem(mine).tls);
    await refused(own.call("status"), "PERMISSION_DENIED");
    await refused(own.call("snapshot.delete", { snapshot: "span@s" }), "PERMISSION_DENIED");
    expect(await backup.read("span")).toBe(1);
  });

  it("is offered under the certificates that were last loaded", async () => {
    const { origin, backup, document } = await start();
    origin.daemon.setTls(pem(new TestAuthority(scratchDirectory()).server()).tls);
    await refused(backup.call("import", { document }), "ORIGIN_UNREACHABLE", /certificate/);
  });

  it("is imported once, unless either side releases it", async () => {
    const { origin, backup, setId, document, mine, isImported } = await start();
    const twin = await Rig.start({ tls: files(mine), listen: [] });
    await backup.call("import", { document });
    for (const rig of [backup, twin]) await refused(rig.call("import", { document }), "SET_IMPORTED");
    expect(await backup.call("set.release", { setId })).toEqual({ setId, removed: ["part", "span"] });
    expect(await isImported()).toBe(false);
    await twin.call("import", { document });
    const reader = await twin.connect("span");
    expect(await firstByte(reader)).toBe(1);
    await origin.call("set.release", { setId });
    await refused(firstByte(reader), "EIO");
  });

  it.each(["read", "handshake"])(
    "lets its clients be cut while its origin is silent in a %s",
    async (stage) => {
      const { origin, backup, document } = await start();
      await backup.call("import", { document });
      const provider = origin.daemon.services.luns.providers.get("journal");
      const openTarget = provider.openTarget.bind(provider);
      const speak = new EventEmitter();
      const spoken = once(speak, "again");
      const silence = vi.fn(async () => void (await spoken));
      vi.spyOn(provider, "openTarget").mockImplementation(async (copy) => {
        if (stage === "handshake") await silence();
        return Object.assign(await openTarget(copy), { read: silence });
      });
      onTestFinished(() => void speak.emit("again"));
      const failed = refused(firstByte(await backup.connect("span")), "EIO");
      await expect.poll(() => silence.mock.calls.length, PATIENT).toBeGreaterThan(0);
      expect(await promptly(backup.call("mask", { name: "span", host: "local" }))).toMatchObject({ cut: 1 });
      await failed;
    },
  );

  it("keeps a mask that was set since, when its importer asks again", async () => {
    const { origin, setId, copies, copyUri, mine } = await start();
    const locate = () => origin.call("transport.locate", { setId, importer: "one" });
    await locate();
    await origin.connect(copyUri("db"), pem(mine));
    for (const name of copies) await origin.call("mask", { name, host: "backup" });
    await locate();
    await refused(origin.connect(copyUri("db"), pem(mine)), "NBD_NO_EXPORT");
  });

  it("reports the volumes that did not arrive, and leaves nothing if none did", async () => {
    const { origin, backup, setId, document, isImported } = await start(["span@s", "part@s", "neighbour@s"]);
    await origin.call("snapshot.delete", { snapshot: "neighbour@s" });
    const provider = origin.daemon.services.luns.providers.get("copy-before-write");
    const opening = vi.spyOn(provider, "openTarget").mockRejectedValue(new Error("spinning up"));
    expect(await backup.call("import", { document, timeout: "300ms" })).toMatchObject({
      imported: [{ name: "span" }],
      missing: [
        { original: "part@s", problem: expect.stringContaining("did not arrive") },
        { original: "neighbour@s", problem: expect.stringContaining("no such snapshot") },
      ],
    });
    await backup.call("set.release", { setId });
    await origin.call("mark", { name: "wal", hidden: true });
    await refused(backup.call("import", { document, timeout: 0 }), "LUNS_MISSING", /"wal" is hidden/);
    expect([await isImported(), (await backup.call("volume.list")).volumes]).toEqual([false, []]);
    opening.mockReset();
    for (let attempt = 0; attempt < 4; attempt++) opening.mockRejectedValueOnce(new Error("spinning up"));
    expect((await backup.call("import", { document })).imported).toMatchObject([{ name: "part" }]);
  });

  it("stops showing a volume that is deleted from it, and finds LUNs by identity under any name", async () => {
    const { origin, backup, document, copyUri, mine } = await start(["span@s", "neighbour@s"]);
    await backup.call("import", { document });
    const [span, neighbour] = [await backup.connect("span"), await backup.connect("neighbour")];
    expect([await firstByte(span), await firstByte(neighbour)]).toEqual([1, 9]);
    await origin.call("snapshot.delete", { snapshot: "neighbour@s" });
    expect(await firstByte(await origin.connect(copyUri("db"), pem(mine)), 2)).toBe(0);
    expect(await firstByte(span)).toBe(1);
    await refused(firstByte(neighbour), "EIO");

    const { target } = parseComponents(Buffer.from(document)).volumes[0]!.mappings[1]!;
    const lun = new RemoteLun({ ...target, addresses: [copyUri("db")] }, async () => pem(mine).tls);
    onTestFinished(() => lun.close());
    const byte = Buffer.alloc(1);
    await lun.read(0, byte);
    expect(byte[0]).toBe(2);
  });

  it("reads its document however it was saved, and refuses a bad one without a trace", async () => {
    const { backup, setId, document, isImported } = await start();
    const path = beside(backup, "set.xml");
    const load = (content: string | Buffer) => {
      writeFileSync(path, content);
      return backup.call("import", { path });
    };
    const bad: [string, string, RegExp][] = [
      [document.slice(0, -40), "DOCUMENT_INVALID", /cut short|well-formed/],
      [document.replace("?>", '?><!DOCTYPE x [<!ENTITY a "b">]>'), "DOCUMENT_INVALID", /DTD/],
      [document + " ".repeat(4 * 2 ** 20), "DOCUMENT_TOO_LARGE", /4 MiB/],
      [document.replace('offset="4096"', 'offset="1048576"'), "DOCUMENT_INVALID", /outside its LUN/],
    ];
    for (const [content, reason, cause] of bad) await refused(load(content), reason, cause);
    await refused(backup.call("import", { path: `${path}.nope` }), "DOCUMENT_UNREADABLE");
    expect([await isImported(), (await backup.call("volume.list")).volumes]).toEqual([false, []]);
    expect(document).not.toMatch(/BEGIN|PRIVATE/);
    for (const content of [
      `\ufeff${document}`,
      Buffer.from(`\ufeff${document.replace("UTF-8", "UTF-16")}`, "utf16le"),
      document.replaceAll("\n", "\r\n"),
      document.replace(/\n */g, "\n\t"),
      document.replace('volume="span"', 'volume="&#115;p&#x61;n"'),
    ]) {
      expect((await load(content)).imported.map(({ name }) => name)).toEqual(["span", "part"]);
      await backup.call("set.release", { setId });
    }
  });
});
