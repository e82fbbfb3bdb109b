import fc from "fast-check";
import { expect, it } from "vitest";
import { formatNbdUri, parseNbdUri, RetrolunError } from "../../../protocol/nbd/index.js";

it.each([
  ["nbd://example.com", { host: "example.com", port: 10809, exportName: "", tls: false }],
  ["nbd://example.com//disk", { exportName: "/disk" }],
  ["nbd://example.com/a/../hello%20world+", { exportName: "a/../hello world+" }],
  [
    "\ufeff NBDS://user@[::1]:99/db@time:-5m\r\n",
    { host: "::1", port: 99, exportName: "db@time:-5m", tls: true },
  ],
  ["nbd:///disk", { host: "localhost" }],
  ["nbd+unix://?socket=/run/a+b=c&x-note=1", { path: "/run/a+b=c", exportName: "" }],
  ["nbd+unix:///?socket=%00/abstract", { path: "\0/abstract" }],
  [
    "nbds+unix:///d?socket=s&tls-type=x509&tls-hostname=h&tls-verify-peer=0",
    { tls: true, tlsHostname: "h", tlsVerifyPeer: false },
  ],
])("parses %j", (uri, expected) => {
  expect(parseNbdUri(uri)).toMatchObject(expected);
});

it.each([
  ["http://example.com", "write nbd[s]://HOST"],
  ["nbd+unix:///disk", "add ?socket=PATH"],
  ["nbd+unix://disk?socket=s", "three slashes"],
  ["nbd://host?socket=s", "needs the scheme nbd+unix"],
  ["nbd://::1/disk", "[brackets]"],
  ["nbd://host:65536", "from 1 to 65535"],
  ["nbd://host/100%", "%25"],
  ["nbd://host/a%00", "no NUL"],
  [`nbd://host/${"x".repeat(4097)}`, "at most 4096 bytes"],
  ["nbds://host?tls-type=psk", "x509"],
  ["nbds://host?tls-verify-peer=maybe", "0 or 1"],
  ["nbds://host?tls-hostnam=h", "unknown parameter"],
  ["nbd+unix://?socket=a&socket=b", "given twice"],
])("explains what is wrong with URI %#", (uri, advice) => {
  expect(() => parseNbdUri(uri)).toThrow(advice);
});

it("leaves points and paths readable", () => {
  expect(formatNbdUri({ path: "/run/it's.sock", exportName: "db@time:-5m" })).toBe(
    "nbd+unix:///db@time:-5m?socket=/run/it%27s.sock",
  );
});

it("parses whatever it formats", () => {
  const text = fc.oneof(fc.string(), fc.string({ unit: "grapheme" }));
  const endpoint = fc.oneof(
    fc.record({ path: text.filter(Boolean) }),
    fc.record({
      host: fc.oneof(fc.domain(), fc.ipV4(), fc.constantFrom("::1", "fe80::1%eth0")),
      port: fc.integer({ min: 1, max: 65535 }),
    }),
  );
  fc.assert(
    fc.property(endpoint, text, fc.boolean(), (endpoint, exportName, tls) => {
      const address = { ...endpoint, exportName, tls };
      expect(parseNbdUri(formatNbdUri(address))).toEqual(address);
    }),
    { seed: 4, numRuns: 500 },
  );
});

it("answers any text with an address or its own error", () => {
  fc.assert(
    fc.property(fc.constantFrom("nbd://", "nbd://h/", "nbd+unix:///?"), fc.string(), (start, rest) => {
      try {
        expect(parseNbdUri(start + rest)).toHaveProperty("exportName");
      } catch (error) {
        expect(error).toBeInstanceOf(RetrolunError);
      }
    }),
    { seed: 5, numRuns: 1000 },
  );
});
