import fc from "fast-check";
import { afterEach, describe, expect, it, vi } from "vitest";
import { dataDirectory, socketPath } from "../../../protocol/control/location.js";
import { formatPoint, parsePoint } from "../../../protocol/control/points.js";
import { parseTime } from "../../../protocol/control/time.js";
import {
  formatDuration,
  formatSize,
  MAX_DURATION_MS,
  parseDuration,
  parseName,
  parseSize,
} from "../../../protocol/control/values.js";

const NOW = Date.parse("2026-12-20T10:20:00Z");
const seeded = { seed: 1, numRuns: 500 };

afterEach(() => vi.unstubAllEnvs());

describe("values", () => {
  it.each([
    ["512", 512],
    ["64k", 65_536],
    ["10G", 10 * 2 ** 30],
    ["1.5TiB", 1.5 * 2 ** 40],
    ["1.5tib", 1.5 * 2 ** 40],
    [" 2 Mi ", 2 ** 21],
    ["1GB", 1e9],
    ["7b", 7],
    ["1.1k", 1127],
  ])("reads the size %s", (text, bytes) => expect(parseSize(text)).toBe(bytes));

  it.each(["", "-1", "1.5", "1e3", "0x10", "1,5G", "G", "8P", "1 G B"])("refuses the size %j", (text) =>
    expect(() => parseSize(text)).toThrow(/size/),
  );

  it("never shows 1024 of a unit", () => {
    expect([0, 1023, 1024, 2 ** 20 - 1, 1.5 * 2 ** 40].map(formatSize)).toEqual([
      "0 B",
      "1023 B",
      "1 KiB",
      "1 MiB",
      "1.5 TiB",
    ]);
  });

  it("reads durations, and whatever it formats", () => {
    expect(["0", "30s", "5M", "1h 30m", "1.5d"].map(parseDuration)).toEqual([
      0, 30e3, 300e3, 5400e3, 129_600e3,
    ]);
    const roundTrip = fc.property(
      fc.integer({ min: 0, max: MAX_DURATION_MS }),
      (ms) => parseDuration(formatDuration(ms)) === ms,
    );
    fc.assert(roundTrip, seeded);
  });

  it.each(["", "5", "-5m", "5mo", "1y", "h", "99999d"])("refuses the duration %j", (text) =>
    expect(() => parseDuration(text)).toThrow(/duration|too long/),
  );

  it.each(["", ".a", "-a", "a/b", "a@b", "a\n", "é", "a".repeat(129)])("refuses the name %j", (text) =>
    expect(() => parseName(text)).toThrow(/not a valid name/),
  );
});

describe("times", () => {
  it.each([
    ["2026-12-20T10:15:00Z", "2026-12-20T10:15:00Z"],
    ["2026-12-20t10:15:00.123999z", "2026-12-20T10:15:00.123Z"],
    ["2026-12-20 10:15:00,5 +0530", "2026-12-20T04:45:00.500Z"],
    ["2026-12-20 10:15-08", "2026-12-20T18:15:00Z"],
    ["2026-12-20 10:15:00 UTC", "2026-12-20T10:15:00Z"],
    ["2026-12-20 10:15:00", "2026-12-20T09:15:00Z"],
    ["2026-07-01", "2026-06-30T22:00:00Z"],
    ["11:13:59", "2026-12-20T10:13:59Z"],
    ["23:00", "2026-12-19T22:00:00Z"],
    ["-5m", "2026-12-20T10:15:00Z"],
  ])("reads %s in Berlin", (text, utc) => {
    vi.stubEnv("TZ", "Europe/Berlin");
    expect(parseTime(text, NOW)).toBe(Date.parse(utc));
  });

  it.each([
    ["2026-03-29 02:30", /skipped/],
    ["2026-10-25 02:30", /came twice/],
    ["2026-02-30", /no such time/],
    ["2026-12-20T24:00Z", /no such time/],
    ["10:00+25:00", /no such time/],
    ["01/02/2026", /not a time/],
    ["5m", /not a time/],
  ])("refuses %s in Berlin", (text, message) => {
    vi.stubEnv("TZ", "Europe/Berlin");
    expect(() => parseTime(text, NOW)).toThrow(message);
  });
});

describe("points", () => {
  it("reads every form", () => {
    const texts = ["db", "db@seq", "db@seq:12", "db@time:-5m", "db@bookmark:path=C:\\a\\,b@c,q=x=y"];
    expect(texts.map((text) => parsePoint(text, NOW).selector)).toEqual([
      { kind: "now" },
      { kind: "snapshot", name: "seq" },
      { kind: "seq", seq: 12 },
      { kind: "time", time: NOW - 300_000 },
      { kind: "bookmark", attributes: { path: "C:\\a,b@c", q: "x=y" } },
    ]);
  });

  it.each(["db@", "@a", "db@a@b", "db@seq:-1", "db@when:1", "db@bookmark:", "db@bookmark:a=1,a=2"])(
    "refuses %s",
    (text) =>
      expect(() => parsePoint(text, NOW)).toThrow(expect.objectContaining({ reason: "INVALID_PARAMS" })),
  );

  it("carries any text in a bookmark's values", () => {
    const value = fc.string({ unit: fc.constantFrom(..."\\,=@:\n a😀") });
    const roundTrip = fc.property(value, value, (first, second) => {
      const point = {
        name: "db",
        selector: { kind: "bookmark", attributes: { "a,\\": first, b: second } },
      } as const;
      expect(parsePoint(formatPoint(point), NOW)).toEqual(point);
    });
    fc.assert(roundTrip, seeded);
  });
});

describe("the data directory", () => {
  it("is the flag, else the variable, else the conventional place", () => {
    expect(dataDirectory("/a", { RETROLUN_DATA: "/b" }, 0)).toBe("/a");
    expect(dataDirectory(undefined, { RETROLUN_DATA: "/b" }, 0)).toBe("/b");
    expect(dataDirectory(undefined, { XDG_DATA_HOME: "/x" }, 0)).toBe("/var/lib/retrolun");
    expect(dataDirectory(undefined, { XDG_DATA_HOME: "/x" }, 7)).toBe("/x/retrolun");
    expect(dataDirectory(undefined, { XDG_DATA_HOME: "x", HOME: "/h" }, 7)).toBe("/h/.local/share/retrolun");
    expect(() => dataDirectory("", {}, 0)).toThrow(/empty/);
  });

  it("must leave room for the sockets", () => {
    expect(() => socketPath(`/${"é".repeat(50)}`, "control")).toThrow(/shorter path/);
  });
});
