import { once } from "node:events";
import { connect } from "node:net";
import { join } from "node:path";
import { PassThrough } from "node:stream";
import { describe, expect, onTestFinished, test } from "vitest";
import { completions } from "../../daemon/cli/completion.js";
import { createProgram } from "../../daemon/cli/program.js";
import { ratesBetween } from "../../daemon/cli/top.js";
import { createLogger } from "../../daemon/log.js";
import { MAX_NAMED_EXPORTS, Traffic } from "../../daemon/operations/traffic.js";
import { ControlClient } from "../../protocol/control/index.js";
import { event } from "../../protocol/control/methods/operations.js";
import { BLOCK, fill, PATIENT, Rig, refused } from "./rig.js";

async function subscribe(rig, params = {}) {
  const client = await ControlClient.connect({ data: rig.data });
  const events = [];
  client.onNotification((method, given) => events.push({ notification: method, ...event.parse(given) }));
  await client.call("events.subscribe", params);
  return { client, events };
}

describe("events", () => {
  test("tell of changes, failures, connections, refusals and the store's warnings, in order", async () => {
    const rig = await Rig.start();
    const { events } = await subscribe(rig);
    await rig.call("lun.list");
    await rig.call("snapshot.create", { snapshots: ["db@a"] });
    await refused(rig.call("lun.create", { name: "db", size: "1M" }), "LUN_EXISTS");
    await rig.write("db", 1);
    rig.daemon.services.log.warn("the store is nearly full");
    await expect(rig.connect(rig.tcp("db"))).rejects.toThrow();

    await expect.poll(() => events.length, PATIENT).toBeGreaterThanOrEqual(6);
    expect(events.slice(0, 6)).toMatchObject([
      {
        notification: "event",
        type: "change",
        level: "info",
        method: "snapshot.create",
        details: { caller: "local", params: { snapshots: ["db@a"] } },
      },
      { type: "change", level: "warn", method: "lun.create" },
      { type: "connection", message: 'local opened "db"', details: { connection: 1 } },
      { type: "connection", message: 'local closed "db"' },
      { type: "notice", level: "warn" },
      { type: "refusal", message: expect.stringContaining("retrolun unmask db") },
    ]);
  });

  test("are filtered by type, and come once to a connection that asks twice", async () => {
    const rig = await Rig.start();
    const { client, events } = await subscribe(rig);
    await client.call("events.subscribe", { types: ["change"] });
    await rig.write("db", 1);
    await rig.call("snapshot.create", { snapshots: ["db@a"] });
    await client.call("status");
    expect(events).toMatchObject([{ method: "snapshot.create" }]);
  });

  test("do not depend on the log's level", () => {
    const output = new PassThrough();
    const log = createLogger({ level: "silent" }, output);
    const seen = [];
    log.watchers.add(({ msg }) => seen.push(msg));
    log.info("one");
    log.error("two");
    expect([seen, output.read()]).toEqual([["one", "two"], null]);
  });

  test("have 16 subscribers at most, and one that reads nothing is dropped", async () => {
    const rig = await Rig.start();
    const deaf = connect(join(rig.data, "control.sock"));
    onTestFinished(() => void deaf.destroy());
    deaf.write('{"jsonrpc":"2.0","id":1,"method":"events.subscribe"}\n');
    await once(deaf, "readable");
    for (let count = 1; count < 16; count++) await subscribe(rig, { types: ["change"] });
    await refused(rig.call("events.subscribe"), "LIMIT_EXCEEDED", /16/);

    const flood = { time: "", type: "notice", level: "info", message: "x".repeat(2 ** 20), details: {} };
    for (let count = 0; count < 20; count++) rig.daemon.services.operations.events.publish(flood);
    await expect.poll(() => rig.call("events.subscribe"), PATIENT).toEqual({});
  });
});

describe("metrics", () => {
  const metricsListen = { host: "127.0.0.1", port: 0 };

  async function scrape(rig) {
    const text = await (await fetch(rig.daemon.services.operations.metrics.url)).text();
    const samples = [...text.matchAll(/^retrolun_(\S+) (\S+)$/gm)];
    return Object.fromEntries(samples.map(([, name, value]) => [name, Number(value)]));
  }

  test("count open and closed connections under the LUN's name, whatever point they read", async () => {
    const rig = await Rig.start({ metricsListen });
    await rig.write("db", 1);
    await rig.read(`db@seq:${(await rig.call("status")).seq}`);
    const open = await rig.connect("db");
    await fill(open, 2);
    await open.flush();
    rig.time += 90_000;

    const samples = await scrape(rig);
    expect(samples).toMatchObject({
      'nbd_connections{export="db"}': 1,
      'nbd_requests_total{export="db",operation="write"}': 2,
      'nbd_requests_total{export="db",operation="read"}': 1,
      'nbd_bytes_total{export="db",operation="write"}': 2 * BLOCK,
      'nbd_latency_seconds_count{operation="write"}': 2,
      'nbd_latency_seconds_bucket{operation="write",le="+Inf"}': 2,
      'history_window_seconds{export="db"}': 90,
      'history_keep_seconds{export="db"}': 86_400,
      'history_shortened{export="db"}': 0,
      'store_state{state="ok"}': 1,
    });
    expect(samples['nbd_latency_seconds_sum{operation="write"}']).toBeGreaterThan(0);
    await expect.poll(async () => (await scrape(rig))['space_bytes{holder="live"}'], PATIENT).toBe(BLOCK);

    await rig.call("lun.delete", { name: "db", force: true });
    const later = await scrape(rig);
    expect(Object.keys(later).filter((name) => name.includes("db"))).toEqual([]);
    expect(later['nbd_latency_seconds_count{operation="write"}']).toBe(2);
  });

  test("count the holds on writes, also of a set that fails", async () => {
    const rig = await Rig.start({ metricsListen });
    await rig.call("volume.create", { name: "vol", extents: ["db:0:512k"] });
    const { holdMs } = await rig.call("snapshot.create", { snapshots: ["vol@a"] });
    expect(await scrape(rig)).toMatchObject({ write_hold_seconds_total: holdMs / 1000 });
    rig.daemon.services.coordinator.limits.holdMs = 0;
    await refused(rig.call("snapshot.create", { snapshots: ["vol@b"] }), "HOLD_TIMEOUT");
    await rig.call("snapshot.delete", { snapshot: "vol@a" });
    expect(await scrape(rig)).toMatchObject({
      'write_holds_total{outcome="committed"}': 1,
      'write_holds_total{outcome="failed"}': 1,
    });
  });

  test("name a bounded number of exports, and lose no request of the others", async () => {
    const rig = await Rig.start();
    await fill(await rig.connect("db"), 1);
    const [{ counters }] = rig.daemon.nbd.connections();
    const many = Array.from({ length: MAX_NAMED_EXPORTS + 5 }, (_, index) => ({
      connection: { counters },
      target: { name: `lun${index}` },
    }));
    const traffic = new Traffic({
      leases: { connected: () => many.splice(0) },
      namespace: { find: () => ({}) },
    });
    traffic.update();
    traffic.update();
    expect(traffic.byExport()).toHaveLength(MAX_NAMED_EXPORTS + 1);
    expect(traffic.byExport().at(-1)).toMatchObject({ name: "(others)", writes: 5, connections: 0 });
  });

  test("are served at one path, to GET, and a port in use stops the start", async () => {
    const rig = await Rig.start({ metricsListen });
    const url = new URL(rig.daemon.services.operations.metrics.url);
    expect((await fetch(url.origin)).status).toBe(404);
    expect((await fetch(url, { method: "POST" })).status).toBe(405);
    const taken = { ...metricsListen, port: Number(url.port) };
    await refused(Rig.start({ metricsListen: taken }), "LISTEN_FAILED", /--metrics-listen/);
  });
});

test("top shows what happened between two reports, as rates", async () => {
  const rig = await Rig.start();
  await rig.call("lun.create", { name: "idle", size: "1M" });
  await rig.write("idle", 1);
  await rig.write("db", 1);
  const earlier = await rig.call("traffic.list");
  await rig.write("db", 2);
  const later = { ...(await rig.call("traffic.list")), uptimeMs: 500 };
  expect(ratesBetween({ ...earlier, uptimeMs: 0 }, later)).toMatchObject([
    {
      name: "db",
      perSecond: { writes: 2, bytesWritten: 2 * BLOCK, reads: 0 },
      latencyMs: { read: undefined, write: expect.any(Number) },
    },
  ]);
});

test("completion offers commands, options, choices and the daemon's names", async () => {
  const rig = await Rig.start();
  await rig.call("snapshot.create", { snapshots: ["db@nightly"] });
  await rig.call("host.add", { name: "web", address: "10.0.0.5" });
  const expected = {
    snaps: ["snapshot"],
    complet: ["completion"],
    "lun resi": ["resize"],
    "lun create x 1G --k": ["--keep"],
    "lun list --js": ["--json"],
    "serve --log-format ": ["text", "json"],
    "serve --config ": [],
    "completion f": ["fish"],
    "lun show ": ["db"],
    "lun resize db ": [],
    "clone 'd": ["db", "db@nightly"],
    "revert db@nightly db@": ["db@nightly", "db@time:", "db@seq:", "db@bookmark:"],
    "diff db@nightly db@s": ["db@seq:"],
    "snapshot delete db@": ["db@nightly"],
    "unmask db --host ": ["local", "web"],
    "host delete w": ["web"],
    [`--data=${rig.data}/none clone `]: [],
  };
  for (const [line, words] of Object.entries(expected)) {
    expect(await completions(createProgram(), `retrolun --data "${rig.data}" ${line}`), line).toEqual(words);
  }
});
