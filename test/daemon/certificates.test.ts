import { X509Certificate } from "node:crypto";
import { copyFileSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { certifiedAddress } from "../../daemon/certified-address.js";
import { createAuthority, issue } from "../../daemon/operations/certificates.js";
import { reloadCertificates } from "../../daemon/operations/reload.js";
import { runTool } from "../../daemon/operations/tools.js";
import { scratchDirectory } from "../support/scratch.js";
import { missing } from "../support/tools.js";
import { fill, firstByte, Rig, refused } from "./rig.js";

const DAY_MS = 86_400_000;

async function makeAll() {
  const root = scratchDirectory();
  const options = { ca: join(root, "ca"), validMs: DAY_MS };
  const authority = await createAuthority(options.ca, DAY_MS);
  const server = await issue("server", join(root, "server"), ["localhost", "127.0.0.1"], options);
  const client = await issue("client", join(root, "web"), ["web.example.com"], options);
  return { root, options, authority, server, client };
}

async function serveWith({ cert, key, ca }) {
  const rig = await Rig.start({ tls: { cert, key, ca } });
  await rig.call("host.add", { name: "web", certName: "web.example.com" });
  await rig.call("unmask", { name: "db", host: "web" });
  return rig;
}

function connectAs(rig, { cert, key, ca }) {
  return rig.connect(rig.tcp("db", true), {
    tls: { cert: readFileSync(cert), key: readFileSync(key), ca: readFileSync(ca) },
  });
}

describe.skipIf(missing("openssl", "nbdinfo", "qemu-img", "nbd-client"))("certificates", () => {
  test("let libnbd, QEMU and nbd-client in as their host", async () => {
    const { root, server, client } = await makeAll();
    const rig = await serveWith(server);
    const { port } = rig.daemon.services.listening[0];
    const directory = join(root, "web");

    const size = await execa("nbdinfo", ["--size", `${rig.tcp("db", true)}?tls-certificates=${directory}`]);
    expect(size.stdout).toBe("1048576");
    const info = await execa("qemu-img", [
      ...["info", "--object", `tls-creds-x509,id=tls,endpoint=client,dir=${directory}`, "--image-opts"],
      `driver=nbd,host=127.0.0.1,port=${port},export=db,tls-creds=tls`,
    ]);
    expect(info.stdout).toContain("1048576 bytes");
    const files = ["-certfile", client.cert, "-keyfile", client.key, "-cacertfile", client.ca];
    expect(
      await runTool("nbd-client", [...files, "-tlshostname", "localhost", "-list", "127.0.0.1", `${port}`]),
    ).toMatch(/^db$/m);
  });

  test("give TCP URIs a name that clients will accept, also after a reload", async () => {
    const { root, options, server } = await makeAll();
    const rig = await serveWith(server);
    const uris = async () => (await rig.call("uri", { point: "db" })).tcp;
    expect(await uris()).toEqual([rig.tcp("db", true)]);
    const renew = (...names) => issue("server", join(root, "server"), names, { ...options, renew: true });
    await renew("localhost", "san.example.com", "10.0.0.1");
    await reloadCertificates(rig.daemon);
    expect(await uris()).toEqual([rig.tcp("db", true).replace("127.0.0.1", "localhost")]);

    const hostFor = (host, ownName = "box") =>
      certifiedAddress({ host, port: 1 }, ownName, new X509Certificate(readFileSync(server.cert))).host;
    expect(["0.0.0.0", "10.0.0.1", "10.0.0.2"].map((host) => hostFor(host))).toEqual([
      "san.example.com",
      "10.0.0.1",
      "san.example.com",
    ]);
    await renew("fd00::1", "10.0.0.1", "other");
    expect([hostFor("0.0.0.0"), hostFor("0.0.0.0", "other"), hostFor("127.0.0.1")]).toEqual([
      "10.0.0.1",
      "other",
      "127.0.0.1",
    ]);
  });

  test("never replace a key, and are renewed with the one that is there", async () => {
    const { root, options, authority, client } = await makeAll();
    const keys = () => [authority, client].map(({ key }) => [readFileSync(key), statSync(key).mode & 0o777]);
    const before = keys();
    const again = (more) => issue("client", join(root, "web"), ["web.example.com"], { ...options, ...more });
    await refused(createAuthority(options.ca, DAY_MS), "FILE_EXISTS");
    await refused(again({}), "FILE_EXISTS", /--renew/);
    await refused(
      again({ renew: true, ca: (await makeAll()).options.ca }),
      "FILE_EXISTS",
      /another authority/,
    );
    await again({ renew: true, validMs: 9 * DAY_MS });

    expect(keys()).toEqual(before);
    expect(before.map(([, mode]) => mode)).toEqual([0o600, 0o600]);
    expect(Date.parse(new X509Certificate(readFileSync(client.cert)).validTo)).toBeGreaterThan(
      Date.now() + 8 * DAY_MS,
    );
  });

  test("leave nothing behind for a bad name, a missing authority or a broken one", async () => {
    const { options, authority } = await makeAll();
    const directory = scratchDirectory();
    await refused(issue("client", directory, ["a,DNS:b"], options), "INVALID_PARAMS");
    await refused(issue("client", directory, ["a"], { ...options, ca: directory }), "AUTHORITY_NOT_FOUND");
    writeFileSync(authority.key, "damaged");
    await refused(issue("client", directory, ["a"], options), "TOOL_FAILED", /^openssl failed/);
    expect(readdirSync(directory)).toEqual([]);
    await refused(runTool("no-such-openssl", []), "TOOL_MISSING", /no-such-openssl; install/);
  });

  test("are reloaded only when all files are sound, and open connections go on", async () => {
    const [old, next] = [await makeAll(), await makeAll()];
    const rig = await serveWith(old.server);
    const open = await connectAs(rig, old.client);
    const expectKept = async (cause) => {
      await reloadCertificates(rig.daemon);
      expect(rig.log.trim().split("\n").at(-1)).toMatch(cause);
      vi.restoreAllMocks();
      await connectAs(rig, old.client);
    };
    onTestFinished(() => void vi.restoreAllMocks());
    copyFileSync(next.server.cert, old.server.cert);
    await expectKept(/kept the old.*mismatch/);
    copyFileSync(next.server.key, old.server.key);
    writeFileSync(old.server.ca, readFileSync(next.server.ca).subarray(0, 200));
    await expectKept(/kept the old.*ca-cert.pem is not a whole/);
    copyFileSync(next.server.ca, old.server.ca);
    vi.spyOn(Date, "now").mockReturnValue(Date.now() + 2 * DAY_MS);
    await expectKept(/kept the old.*expired/);

    await reloadCertificates(rig.daemon);
    await expect(connectAs(rig, old.client)).rejects.toThrow();
    await fill(open, 7);
    expect(await firstByte(await connectAs(rig, next.client))).toBe(7);
  });
});
