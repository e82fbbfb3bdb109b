import { once } from "node:events";
import { existsSync, readFileSync, statSync } from "node:fs";
import { request } from "node:http";
import { connect } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { describe, expect, it } from "vitest";
import { isLoopback } from "../../daemon/console/guards.js";
import { CONSOLE_METHODS } from "../../daemon/console/methods.js";
import { methods } from "../../protocol/control/methods/index.js";
import { Rig, refused } from "./rig.js";

const ON = { consoleListen: { host: "127.0.0.1", port: 0 } };

function linkOf(rig: Rig) {
  const link = new URL(readFileSync(join(rig.data, "console.url"), "utf8"));
  return { port: Number(link.port), token: link.hash.replace("#token=", "") };
}

/** A POST if there is a body. A header that is undefined is left out. */
async function send(rig: Rig, path: string, body?: string, given = {}) {
  const { port, token } = linkOf(rig);
  const all = Object.entries({ authorization: `Bearer ${token}`, ...given });
  const headers = Object.fromEntries(all.filter(([, value]) => value !== undefined));
  const method = body === undefined ? "GET" : "POST";
  const sent = request({ host: "127.0.0.1", port, path, method, headers, agent: false }).end(body);
  const [response] = await once(sent, "response");
  return { status: response.statusCode, headers: response.headers, body: await text(response) };
}

describe("the console's listener", () => {
  it("is off by default", async () => {
    const rig = await Rig.start();
    expect(existsSync(join(rig.data, "console.url"))).toBe(false);
    expect(rig.log).not.toContain("the console is on");
  });

  it("takes only loopback addresses", async () => {
    expect(["127.0.0.1", "127.9.9.9", "::1", "LocalHost"].filter(isLoopback)).toHaveLength(4);
    expect(["0.0.0.0", "::", "192.0.2.1", "127.0.0.1.example", ""].filter(isLoopback)).toEqual([]);
    const started = Rig.start({ consoleListen: { host: "192.0.2.1", port: 0 } });
    await refused(started, "INVALID_PARAMS", /only on loopback.*ssh -L/);
  });

  it("explains a port that is taken", async () => {
    const { port } = linkOf(await Rig.start(ON));
    await refused(
      Rig.start({ consoleListen: { host: "localhost", port } }),
      "LISTEN_FAILED",
      /--console-listen/,
    );
  });

  it("keeps its token in a private file and out of the log, and changes it at each start", async () => {
    const rig = await Rig.start(ON);
    const path = join(rig.data, "console.url");
    const { token } = linkOf(rig);
    expect(token).toMatch(/^[\w-]{43}$/);
    expect(statSync(path).mode & 0o777).toBe(0o600);
    await rig.restart();
    expect((await send(rig, "/call/status", "{}", { authorization: `Bearer ${token}` })).status).toBe(401);
    expect(rig.log).toContain(path);
    expect(rig.log).not.toContain(token);
  });

  it("stops despite a request that never ends, and removes its link", async () => {
    const rig = await Rig.start(ON);
    const socket = connect(linkOf(rig).port, "127.0.0.1").on("error", () => {});
    socket.resume().write("GET / HTTP/1.1\r\n");
    await send(rig, "/");
    await rig.daemon.close();
    expect(existsSync(join(rig.data, "console.url"))).toBe(false);
  });
});

describe("a request to the console", () => {
  it("runs a control method, which is logged, and whose errors keep their words", async () => {
    const rig = await Rig.start(ON);
    const params = { name: "web", size: "2M" };
    const made = await send(rig, "/call/lun.create", JSON.stringify(params));
    expect(JSON.parse(made.body)).toEqual(await rig.call("lun.show", { name: "web" }));
    expect(rig.log).toMatch(/lun\.create.*console/);
    const again = await send(rig, "/call/lun.create", JSON.stringify(params));
    const { reason, message } = await rig.call("lun.create", params).catch((error) => error);
    expect([again.status, JSON.parse(again.body)]).toEqual([422, { reason, message }]);
  });

  it("changes nothing without the token, or from another site", async () => {
    const rig = await Rig.start(ON);
    const hide = async (headers) =>
      (await send(rig, "/call/mark", '{"name":"db","hidden":true}', headers)).status;
    expect(await hide({ authorization: undefined })).toBe(401);
    expect(await hide({ authorization: "Bearer wrong" })).toBe(401);
    expect(await hide({ host: "site.example" })).toBe(403);
    expect(await hide({ host: "localhost.site.example:80" })).toBe(403);
    expect(await hide({ origin: "http://site.example" })).toBe(403);
    expect(await hide({ origin: "http://127.0.0.1:1" })).toBe(403);
    expect(await hide({ origin: "null" })).toBe(403);
    expect((await rig.call("lun.show", { name: "db" })).hidden).toBe(false);
    expect(await hide({ host: "localhost:9000", origin: "http://localhost:9000" })).toBe(200);
  });

  it("reaches no method but those of the page", async () => {
    const rig = await Rig.start(ON);
    const others = Object.keys(methods).filter((name) => !CONSOLE_METHODS.includes(name));
    expect(others).toEqual(expect.arrayContaining(["dependency.add", "restore", "lun.delete"]));
    for (const name of others) expect((await send(rig, `/call/${name}`, "{}")).status, name).toBe(403);
  });

  it("is refused if its body is long, of no stated length, or not JSON", async () => {
    const rig = await Rig.start(ON);
    expect((await send(rig, "/call/status", "", { "content-length": 65_537 })).status).toBe(413);
    expect((await send(rig, "/call/status", "{}", { "transfer-encoding": "chunked" })).status).toBe(413);
    expect((await send(rig, "/call/status", "{")).status).toBe(400);
    expect((await send(rig, "/call/status", "null")).status).toBe(422);
  });

  it("gets the page under a strict policy, and no other file", async () => {
    const rig = await Rig.start(ON);
    const page = await send(rig, "/", undefined, { authorization: undefined });
    expect(page.status).toBe(200);
    expect(page.headers["content-security-policy"]).toMatch(/^default-src 'none'(?!.*unsafe)/);
    expect(page.headers["referrer-policy"]).toBe("no-referrer");
    for (const path of ["/package.json", "/daemon/console/page/../../../package.json", "/call/status"]) {
      expect((await send(rig, path)).status, path).toBe(404);
    }
  });
});
