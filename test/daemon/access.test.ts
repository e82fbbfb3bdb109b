import { describe, expect, it } from "vitest";
import { ControlClient } from "../../protocol/control/index.js";
import { NbdClient } from "../../protocol/nbd/index.js";
import { TestAuthority } from "../support/certificates.js";
import { scratchDirectory } from "../support/scratch.js";
import { missing } from "../support/tools.js";
import { fill, firstByte, Rig, refused } from "./rig.js";

const NO_EXPORT = /no such export/;

/** `db` holds 2, `db@a` and its bookmark hold 1, and the test's TCP address is the host `web`. */
async function withHost() {
  const rig = await Rig.start();
  await rig.write("db", 1);
  await rig.call("snapshot.create", { snapshots: ["db@a", "db@b"] });
  const { seq } = await rig.call("bookmark.add", { target: "db", attributes: { k: "v" } });
  await rig.write("db", 2);
  await rig.call("host.add", { name: "web", address: "127.0.0.0/8" });
  return { rig, past: ["db@a", `db@seq:${seq}`, "db@time:-0", "db@bookmark:k=v"] };
}

describe("masks", () => {
  it("make an export and its points answer exactly as missing ones", async () => {
    const { rig, past } = await withHost();
    const answer = (name: string) =>
      rig.read(rig.tcp(name)).catch((error) => error.message.replace(rig.tcp(name), ""));
    const absent = await answer("nothing");
    expect(absent).toMatch(NO_EXPORT);
    for (const name of ["db", ...past, "db@seq:999", "db@bookmark:k=w"])
      expect(await answer(name)).toBe(absent);
    expect(await NbdClient.list(rig.tcp(""))).toEqual([]);
    expect(rig.log).toContain("retrolun unmask db --host web --history");
  });

  it("give the past only with history, or one snapshot by itself", async () => {
    const { rig, past } = await withHost();
    await rig.call("unmask", { name: "db", host: "web" });
    expect(await rig.read(rig.tcp("db"))).toBe(2);
    for (const name of past) await expect(rig.read(rig.tcp(name))).rejects.toThrow(NO_EXPORT);
    await rig.call("unmask", { name: "db@a", host: "web" });
    expect(await NbdClient.list(rig.tcp(""))).toEqual(["db", "db@a"]);
    await rig.call("unmask", { name: "db", host: "web", history: true });
    await rig.restart();
    for (const [index, name] of past.entries())
      expect(await rig.read(rig.tcp(name))).toBe([1, 1, 2, 1][index]);
    await rig.call("mask", { name: "db@b", host: "web" });
    expect(await NbdClient.list(rig.tcp(""))).toEqual(["db", "db@a"]);
    await rig.call("mask", { name: "db", host: "web" });
    expect(await NbdClient.list(rig.tcp(""))).toEqual([]);
  });

  it("give dirty bitmaps only with history, and cut their readers when that ends", async () => {
    const { rig } = await withHost();
    const context = "qemu:dirty-bitmap:a";
    const dirty = async () =>
      (await rig.connect(rig.tcp("db"), { contexts: [context] })).status(context, 0, 4096);
    await rig.call("unmask", { name: "db", host: "web", history: true });
    expect(await dirty()).toEqual([{ lengthBytes: 4096, flags: 1 }]);
    expect((await rig.call("unmask", { name: "db", host: "web" })).cut).toBe(1);
    await expect(dirty()).rejects.toThrow(context);
  });

  it("cut that host's connections, and no others", async () => {
    const { rig } = await withHost();
    await rig.call("unmask", { name: "db", host: "web", history: true });
    const [live, past, local] = await Promise.all(
      [rig.tcp("db"), rig.tcp("db@a"), "db"].map((name) => rig.connect(name)),
    );
    expect((await rig.call("mask", { name: "db", host: "web" })).cut).toBe(2);
    for (const client of [live!, past!]) await expect(firstByte(client)).rejects.toThrow();
    expect(await firstByte(local!)).toBe(2);
  });

  it("never pass to a new LUN, snapshot or host of the same name", async () => {
    const { rig } = await withHost();
    await rig.call("unmask", { name: "db@a", host: "web" });
    await rig.call("snapshot.delete", { snapshot: "db@a" });
    await rig.call("snapshot.create", { snapshots: ["db@a"] });
    await rig.call("lun.create", { name: "x", size: 4096 });
    await rig.call("unmask", { name: "x", host: "web" });
    await rig.call("lun.delete", { name: "x" });
    await rig.call("lun.create", { name: "x", size: 4096 });
    expect(await NbdClient.list(rig.tcp(""))).toEqual([]);
    expect(rig.daemon.services.store.documents("masks").size).toBe(0);

    await rig.call("unmask", { name: "x", host: "web" });
    await rig.connect(rig.tcp("x"));
    expect((await rig.call("host.delete", { name: "web" })).cut).toBe(1);
    await rig.call("host.add", { name: "web", address: "127.0.0.1" });
    expect(await NbdClient.list(rig.tcp(""))).toEqual([]);
  });

  it("can make a host read-only at once", async () => {
    const { rig } = await withHost();
    await rig.call("unmask", { name: "db", host: "web" });
    const client = await rig.connect(rig.tcp("db"));
    await rig.call("unmask", { name: "db", host: "web", readOnly: true });
    await expect(fill(client, 3)).rejects.toMatchObject({ code: "EPERM" });
    await rig.write("db", 4);
    expect(await firstByte(client)).toBe(4);
  });

  it("keep address families and ranges apart, and refuse bad ones", async () => {
    const rig = await Rig.start();
    for (const [name, address] of [
      ["six", "::/0"],
      ["other", "127.0.1.0/24"],
    ] as const) {
      await rig.call("host.add", { name, address });
      await rig.call("unmask", { name: "db", host: name });
    }
    await expect(rig.read(rig.tcp("db"))).rejects.toThrow(NO_EXPORT);
    expect(rig.log).toContain("retrolun host add NAME --address 127.0.0.1");
    for (const address of ["10.0.0.0/33", "10.0.0", "10.0.0.0/", "example.com", undefined]) {
      await refused(rig.call("host.add", { name: "bad", address }), "INVALID_PARAMS");
    }
    await refused(rig.call("host.add", { name: "local", address: "::1" }), "HOST_EXISTS");
    await refused(rig.call("unmask", { name: "db", host: "bad" }), "HOST_NOT_FOUND");
  });
});

describe("marks", () => {
  it("hide a LUN and its points from new connections only, also after a restart", async () => {
    const { rig, past } = await withHost();
    const open = await rig.connect("db");
    await rig.call("mark", { name: "db", hidden: true });
    await fill(open, 3);
    await rig.restart();
    for (const name of ["db", ...past]) await expect(rig.read(name)).rejects.toThrow(NO_EXPORT);
    expect(await NbdClient.list(rig.local(""))).toEqual([]);
    await rig.call("mark", { name: "db", hidden: false });
    expect(await rig.read("db")).toBe(3);
  });

  it("enforce read-only at once, and advertise it", async () => {
    const rig = await Rig.start();
    const open = await rig.connect("db");
    await rig.call("mark", { name: "db", readOnly: true });
    await expect(fill(open, 1)).rejects.toMatchObject({ code: "EPERM" });
    expect((await rig.connect("db")).readOnly).toBe(true);
    await rig.call("mark", { name: "db", readOnly: false });
    await fill(open, 1);
  });

  it("revert when their control connection closes, leaving later lasting marks", async () => {
    const rig = await Rig.start();
    const open = await rig.connect("db");
    const [first, second] = await Promise.all([0, 1].map(() => ControlClient.connect({ data: rig.data })));
    await first!.call("mark", { name: "db", readOnly: true, hidden: true, revertOnClose: true });
    await second!.call("mark", { name: "db", readOnly: true, revertOnClose: true });
    await rig.call("mark", { name: "db", hidden: true });
    await first!.close();
    await expect(fill(open, 1)).rejects.toMatchObject({ code: "EPERM" });
    await second!.close();
    await fill(open, 1);
    expect(await rig.call("lun.show", { name: "db" })).toMatchObject({ hidden: true, readOnly: false });
  });
});

it("lists and cuts connections", async () => {
  const rig = await Rig.start();
  const client = await rig.connect("db");
  await fill(client, 1);
  const { connections } = await rig.call("connection.list");
  expect(connections).toMatchObject([{ export: "db", peer: "local", bytesWritten: 4096 }]);
  await rig.call("connection.cut", { id: connections[0]!.id });
  await expect(firstByte(client)).rejects.toThrow();
  await refused(rig.call("connection.cut", { id: 99 }), "CONNECTION_NOT_FOUND");
});

describe.skipIf(missing("openssl"))("TLS", () => {
  it("knows a host by a certificate that the CA signed, and refuses plain TCP", async () => {
    const authority = new TestAuthority(scratchDirectory());
    const { certPath: cert, keyPath: key, caPath: ca } = authority.server();
    const rig = await Rig.start({ tls: { cert, key, ca } });
    await rig.call("host.add", { name: "backup", certName: "Backup.example" });
    await rig.call("unmask", { name: "db", host: "backup" });
    const connectAs = ({ cert, key }: { cert: string; key: string }) =>
      rig.connect(rig.tcp("db", true), { tls: { cert, key, ca: authority.ca } });

    expect(await firstByte(await connectAs(authority.client("backup.example")))).toBe(0);
    await expect(connectAs(authority.client("other"))).rejects.toThrow(NO_EXPORT);
    await expect(connectAs(new TestAuthority(scratchDirectory()).client("backup.example"))).rejects.toThrow();
    await expect(rig.connect(rig.tcp("db"))).rejects.toThrow(/TLS/);
    expect(rig.log).toContain("retrolun host add NAME --cert-name other");
  });
});
