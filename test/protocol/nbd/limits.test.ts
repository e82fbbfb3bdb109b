import { once } from "node:events";
import { readdirSync } from "node:fs";
import { connect } from "node:net";
import { expect, it } from "vitest";
import { uint32 } from "../../../protocol/nbd/fields.js";
import { NbdClient } from "../../../protocol/nbd/index.js";
import { MemoryDevice } from "../../support/memory-device.js";
import { ScheduledDevice, sparseBytes } from "./devices.js";
import { CMD, encodeOption, encodeRequest, infoData, OPT, RawClient } from "./raw-client.js";
import { KIB, MIB, serve } from "./serve.js";

const PATIENT = { timeout: 30_000 };

async function roundTrip(client: RawClient, lengthBytes: number) {
  const data = Buffer.alloc(lengthBytes, "trip");
  client.send({ type: CMD.WRITE, data });
  expect((await client.reply()).errno).toBe(0);
  client.send({ type: CMD.READ, length: lengthBytes });
  expect((await client.reply(lengthBytes)).data.equals(data)).toBe(true);
}

it("refuses connections over the limit at once, and takes them again when there is room", async () => {
  const { tcp, uri, problems } = await serve(new MemoryDevice(KIB), { limits: { maxConnections: 2 } });
  const [first] = [await RawClient.greeted(tcp), await RawClient.attached(tcp)];
  expect(await new RawClient(tcp).hungUp()).toBe(0);
  expect(problems).toEqual(["refused: the limit of 2 connections is reached"]);
  first.wire.destroy();
  await expect.poll(() => NbdClient.list(uri()), PATIENT).toEqual([""]);
});

it("ends a handshake that takes too long, and closes an export that opens too late", async () => {
  let closes = 0;
  let finishOpening;
  const opening = new Promise((resolve) => {
    finishOpening = () => resolve({ device: new MemoryDevice(1), readOnly: true, close: () => closes++ });
  });
  const { tcp, server } = await serve(
    {},
    { exports: { list: () => [], open: () => opening }, limits: { handshakeTimeoutMs: 1000 } },
  );
  const [silent, waiting] = [new RawClient(tcp), new RawClient(tcp)];
  waiting.socket.write(Buffer.concat([uint32(3), encodeOption(OPT.GO, infoData(""))]));
  expect([await silent.hungUp(), await waiting.hungUp()]).toEqual([18, 18]);
  finishOpening();
  await server.close();
  expect(closes).toBe(1);
});

it("holds no buffers for idle connections", async () => {
  const { path, server } = await serve(new MemoryDevice(MIB));
  for (let index = 0; index < 256; index++) await roundTrip(await RawClient.attached({ path }), 64 * KIB);
  expect(server.connections()).toHaveLength(256);
  await expect.poll(() => server.bufferedBytes, PATIENT).toBe(0);
});

it("spends little on a client that does not read, and answers everything once it does", async () => {
  const device = new ScheduledDevice(Buffer.alloc(MIB, 1));
  const { path, server } = await serve(device);
  const [deaf, other] = [await RawClient.attached({ path }), await RawClient.attached({ path })];
  deaf.send(...Array(20_000).fill({ type: CMD.READ, offset: 512 * KIB, length: 2 * KIB }));
  for (let trip = 0; trip < 50; trip++) await roundTrip(other, 4 * KIB);
  expect(server.bufferedBytes).toBeLessThan(2.5 * MIB);
  expect(device.calls.length).toBeLessThan(5000);
  await deaf.wire.read(20_000 * (16 + 2 * KIB));
  await roundTrip(deaf, 1);
});

it.each([
  ["requests", 1, { maxRequestsInFlight: 10 }, 10],
  ["bytes of one connection", MIB, { connectionBufferBytes: 4 * MIB }, 4],
  ["bytes of all connections", MIB, { totalBufferBytes: 16 * MIB }, 4],
])("bounds the %s that wait for a slow device", async (_name, length, limits, most) => {
  const device = new ScheduledDevice(MIB);
  const { path } = await serve(device, { limits });
  const [client, other] = [await RawClient.attached({ path }), await RawClient.attached({ path })];
  const release = device.hold();
  client.send(...Array(30).fill({ type: CMD.WRITE, data: Buffer.alloc(length) }));
  await expect.poll(() => device.calls.length, PATIENT).toBeGreaterThanOrEqual(most - 1);
  for (let trip = 0; trip < 100; trip++) {
    other.send({ type: CMD.CACHE });
    await other.reply();
  }
  expect(device.calls.length).toBeLessThanOrEqual(most);
  release();
  await client.wire.read(30 * 16);
  expect(device.calls).toHaveLength(30);
});

it.each([
  ["drip a payload", { type: CMD.WRITE, length: 32 * MIB, data: Buffer.alloc(1) }],
  ["never take a reply", { type: CMD.READ, length: 32 * MIB }],
])("serves ordinary requests while many clients %s of 32 MiB", async (_name, request) => {
  const { path, server, problems } = await serve(new MemoryDevice(32 * MIB), {
    limits: { stallTimeoutMs: 600_000 },
  });
  for (let index = 0; index < 20; index++) (await RawClient.attached({ path })).send(request);
  const other = await RawClient.attached({ path });
  for (const length of [4 * KIB, 4 * MIB]) await roundTrip(other, length);
  expect(server.bufferedBytes).toBeGreaterThan(32 * MIB);
  expect(server.bufferedBytes).toBeLessThan(37 * MIB);
  expect(problems).toEqual([]);
  for (const connection of server.connections()) connection.cut();
});

it("serves long structured reads in small pieces while stalled clients hold the large buffers", async () => {
  const device = new MemoryDevice(sparseBytes(4 * MIB));
  const { path, uri, server } = await serve(device, {
    limits: { totalBufferBytes: 16 * MIB, stallTimeoutMs: 600_000 },
  });
  (await RawClient.attached({ path })).send({ type: CMD.WRITE, length: 4 * MIB });
  await expect.poll(() => server.bufferedBytes, PATIENT).toBeGreaterThan(4 * MIB);
  const client = await NbdClient.connect(uri());
  const content = Buffer.alloc(4 * MIB, 1);
  await client.read(0, content);
  await client.close();
  expect(content.equals(device.bytes)).toBe(true);
});

it("drops a stalled client only when another needs its buffer", async () => {
  const { path, server, problems } = await serve(new MemoryDevice(32 * MIB), {
    limits: { stallTimeoutMs: 20 },
  });
  const [stalled, other] = [await RawClient.attached({ path }), await RawClient.attached({ path })];
  stalled.send({ type: CMD.WRITE, length: 32 * MIB });
  await expect.poll(() => server.bufferedBytes, PATIENT).toBeGreaterThan(32 * MIB);
  await new Promise((resolve) => setTimeout(resolve, 100));
  expect(problems).toEqual([]);
  await roundTrip(other, 32 * MIB);
  expect(await stalled.hungUp()).toBe(0);
  expect(problems).toEqual([expect.stringContaining("on buffers that others need")]);
});

it("lets the event loop turn during a long run of requests", async () => {
  let turn = 0;
  const callsInTurn: number[] = [];
  const device = new ScheduledDevice(KIB, () => {
    callsInTurn[turn] = (callsInTurn[turn] ?? 0) + 1;
    return undefined;
  });
  const client = await RawClient.attached((await serve(device)).tcp);
  let ticker = setImmediate(function tick() {
    turn++;
    ticker = setImmediate(tick);
  });
  client.send(...Array(20_000).fill({ type: CMD.FLUSH }));
  await client.wire.read(20_000 * 16);
  clearImmediate(ticker);
  expect(Math.max(...Object.values(callsInTurn))).toBeLessThanOrEqual(2048);
});

it("leaks nothing when a client connects and vanishes 10,000 times", async () => {
  const { path, server, held, problems, uri } = await serve(new MemoryDevice(MIB));
  const resources = () => [readdirSync("/dev/fd").length, process.getActiveResourcesInfo().length];
  const before = resources();
  const handshake = Buffer.concat([uint32(3), encodeOption(OPT.GO, infoData(""))]);
  const session = Buffer.concat([
    handshake,
    encodeRequest({ type: CMD.WRITE, length: MIB, data: Buffer.alloc(9) }),
  ]);
  let opened = 0;
  const vanish = async (first: number) => {
    for (let index = first; index < 10_000; index += 20) {
      const socket = connect(path).on("error", () => undefined);
      await once(socket, index % 7 === 0 ? "connect" : "data");
      const length = index % (session.length + 1);
      socket.write(session.subarray(0, length));
      if (index % 7 > 3 && length >= handshake.length) await once(socket, "data").then(() => opened++);
      socket.destroy();
    }
  };
  await Promise.all(Array.from({ length: 20 }, (_, first) => vanish(first)));
  await NbdClient.list(uri());
  await expect
    .poll(() => resources().map((count, index) => count <= before[index] + 2), PATIENT)
    .toEqual([true, true]);
  await expect
    .poll(() => [server.connections(), server.bufferedBytes, held.exports], PATIENT)
    .toEqual([[], 0, 0]);
  expect(opened).toBeGreaterThan(1000);
  expect(problems).toEqual([]);
});
