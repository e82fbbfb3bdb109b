import { once } from "node:events";
import { chmodSync, statSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { describe, expect, it } from "vitest";
import { z } from "zod";
import { mergeSettings, readConfig } from "../../daemon/config.js";
import { listenPrivately } from "../../daemon/data-directory.js";
import { ControlClient } from "../../protocol/control/index.js";
import { methods } from "../../protocol/control/methods/index.js";
import { scratchDirectory } from "../support/scratch.js";
import { withoutRoot } from "../support/users.js";
import { Rig, refused } from "./rig.js";

const request = (id: number | undefined, method: string, params?: unknown) =>
  JSON.stringify({ jsonrpc: "2.0", id, method, params });

/** Sends everything and closes the sending side, as `socat` does. */
async function exchange(rig: Rig, input: string | Buffer) {
  const output = await text(connect(join(rig.data, "control.sock")).end(input));
  return output
    .split("\n")
    .filter(Boolean)
    .map((line) => JSON.parse(line));
}

describe("the control socket", () => {
  it("runs a script's lines in order, with a BOM, CRLF and no last newline", async () => {
    const rig = await Rig.start();
    const lines = [
      request(undefined, "lun.create", { name: "x", size: 4096 }),
      "",
      request(1, "bookmark.add", { target: "x", attributes: { a: "b" } }),
      request(2, "bookmark.list", { target: "x" }),
    ];
    expect(await exchange(rig, `\uFEFF${lines.join("\r\n")}`)).toMatchObject([
      { id: 1, result: { seq: expect.any(Number) } },
      { id: 2, result: { bookmarks: [{ attributes: { a: "b" } }] } },
    ]);
  });

  it.each([
    ["{", -32700, /JSON/],
    [Buffer.from([0x22, 0xff, 0x22]), -32700, /UTF-8/],
    ["null", -32600, /looks like/],
    ["[]", -32600, /batch/],
    ['{"jsonrpc":"2.0","id":{},"method":"status"}', -32600, /"id"/],
    [request(1, "constructor"), -32601, /no method "constructor"/],
    [request(1, "lun.create", ["x", 1]), -32602, /by name/],
    [request(1, "lun.create", { name: "x" }), -32602, /^size: /],
    [request(1, "lun.create", { name: "x", size: 1.5 }), -32602, /^size: /],
    [request(1, "lun.create", { name: "x", sise: 1 }), -32602, /unknown key "sise"/],
    [request(1, "lun.create", { name: "x", size: "2P" }), -32000, /1 PiB/],
    [request(1, "bookmark.add", { target: "db", attributes: { v: 3 } }), -32602, /^attributes.v: /],
    [request(1, "bookmark.list", { target: "db", attributes: { ["__proto__"]: "x" } }), -32700, /__proto__/],
  ])("names what is wrong with %s, changes nothing and goes on", async (line, code, message) => {
    const rig = await Rig.start();
    const { seq } = await rig.call("status");
    const replies = await exchange(
      rig,
      Buffer.concat([Buffer.from(line), Buffer.from(`\n${request(9, "lun.list")}`)]),
    );
    expect(replies).toMatchObject([
      { error: { code, message: expect.stringMatching(message), data: { reason: expect.any(String) } } },
      { id: 9, result: { luns: [{ name: "db" }] } },
    ]);
    expect((await rig.call("status")).seq).toBe(seq);
  });

  it("answers batches and long pipelines, and refuses an endless line", async () => {
    const rig = await Rig.start();
    const batch = `[${request(1, "status")},${request(undefined, "status")},7]`;
    expect(await exchange(rig, batch)).toMatchObject([[{ id: 1 }, { id: null, error: { code: -32600 } }]]);
    const many = Array.from({ length: 2000 }, (_, id) => request(id, "status"));
    expect(await exchange(rig, many.join("\n"))).toHaveLength(2000);
    const [reply] = await exchange(rig, "x".repeat(2 ** 20 + 1));
    expect(reply.error.data.reason).toBe("MESSAGE_TOO_LARGE");
  });

  it("answers status and others' reads while a change waits", async () => {
    const rig = await Rig.start();
    let release = () => {};
    rig.daemon.services.turns.run(
      () =>
        new Promise<void>((resolve) => {
          release = resolve;
        }),
    );
    const creating = rig.call("lun.create", { name: "x", size: 1 });
    expect((await rig.call("status")).luns).toBe(1);
    expect((await (await ControlClient.connect({ data: rig.data })).call("lun.list")).luns).toHaveLength(1);
    release();
    await creating;
  });

  it("gives a name to only one of those who ask at once", async () => {
    const rig = await Rig.start();
    const other = await ControlClient.connect({ data: rig.data });
    const results = await Promise.allSettled([
      rig.call("clone", { point: "db@time:-0", name: "x" }),
      other.call("virtual.create", { names: ["x"] }),
    ]);
    expect(results.map(({ status }) => status).sort()).toEqual(["fulfilled", "rejected"]);
  });

  it("is closed to other users, as the data is", async () => {
    const rig = await Rig.start();
    const modes = ["", "store", "nbd.sock", "control.sock"].map(
      (name) => statSync(join(rig.data, name)).mode & 0o777,
    );
    expect(modes).toEqual([0o700, 0o700, 0o600, 0o600]);
  });

  it("has a JSON schema for every method's parameters", () => {
    for (const { params } of Object.values(methods)) {
      expect(z.toJSONSchema(params, { io: "input" })).toMatchObject({
        type: "object",
        additionalProperties: false,
      });
    }
  });
});

it("says why it cannot create a socket", async () => {
  const directory = scratchDirectory();
  const path = join(directory, "nbd.sock");
  chmodSync(directory, 0o555);
  await refused(
    withoutRoot(() => listenPrivately(path, () => once(createServer().listen(path), "listening"))),
    "DATA_DIRECTORY",
    /cannot create the socket .*nbd.sock, because this user may not write to/,
  );
});

it("refuses a store whose settings are in a newer format", async () => {
  const rig = await Rig.start();
  await rig.daemon.services.store.commit([{ kind: "document", table: "daemon", key: "version", value: 2 }]);
  await refused(rig.restart(), "STORE_TOO_NEW");
  await refused(ControlClient.connect({ data: rig.data }), "DAEMON_NOT_RUNNING");
});

describe("the configuration file", () => {
  const SAMPLE =
    'data = "d"\nlisten = "[::1]:1"\nmax-size = "1g"\n[luns]\na = "1k"\nb = 2\n[tls]\ncert = "c"\nkey = "k"\n';
  const read = (content: string | Buffer, directory = scratchDirectory()) => {
    writeFileSync(join(directory, "r.toml"), content);
    return readConfig(join(directory, "r.toml"));
  };

  it("reads the same however it was saved, and yields to flags", async () => {
    const directory = scratchDirectory();
    const config = await read(SAMPLE, directory);
    const windows = `\uFEFF${SAMPLE.replaceAll("\n", "\r\n")}`;
    for (const content of [windows, Buffer.from(windows, "utf16le")])
      expect(await read(content, directory)).toEqual(config);
    expect(
      mergeSettings(config, {
        data: undefined,
        maxSize: 5,
        luns: [{ name: "b", size: 3 }],
        tls: { key: "/k" },
      }),
    ).toMatchObject({
      data: join(directory, "d"),
      listen: [{ host: "::1", port: 1 }],
      maxSize: 5,
      luns: [
        { name: "a", size: 1024 },
        { name: "b", size: 3 },
      ],
      tls: { cert: join(directory, "c"), key: "/k" },
    });
  });

  it.each([
    ['max_size = "1G"', /unknown key "max_size"; the keys are .*max-size/],
    ['[tls]\ncrt = "x"', /tls: unknown key "crt"/],
    ['[luns]\ndb = "big"', /luns.db: "big" is not a size/],
    ['listen = ["127.0.0.1:1", "10809"]', /listen\[1\]: "10809" is not an address/],
    ["max-size = 500", /r.toml: .*max-size.*: it must be at least 32 MiB; a bare number counts bytes/],
    ['cache-size = "1k"', /r.toml: .*cache-size.*: it must be at least 64 KiB/],
    ["[remote]\nlocal-size = 100", /r.toml: remote.*local-size.*: it must be at least 32 MiB/],
    ["\nmax-size = 1G", /line 2, column/],
  ])("names the place of the mistake in %j", (content, message) =>
    refused(read(content), "INVALID_CONFIG", message),
  );
});
