import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { importProvider } from "../../providers/registry.js";
import { scratchDirectory } from "../support/scratch.js";
import { Host } from "./contract.js";

const EXAMPLE = "providers/example/index.ts";

test("a volume goes to the first class that supports all its LUNs, unless one is named", async () => {
  const host = await new Host(EXAMPLE).start();
  await host.addLun("j", "journal");
  for (const name of ["a", "m"]) await host.addLun(name, "attached");
  await host.attachments.addMirror("m");
  const choose = async (luns, requested) => (await host.registry.choose(luns, requested)).name;
  expect(await choose(["j"])).toBe("journal");
  expect(await choose(["m"])).toBe("mirror");
  expect(await choose(["a", "m"])).toBe("copy-before-write");
  expect(await choose(["a"], "Mirror")).toBe("mirror");
  expect(await choose(["j", "a"], "E4D2C6A8-1B35-4F79-A0C4-68B1D3F5927E")).toBe("example");
  await expect(choose(["j", "a"])).rejects.toThrow(/no one provider can copy "j", "a"/);
  await expect(choose(["j"], "mirror")).rejects.toThrow(/provider "mirror" cannot copy "j"/);
  await expect(choose(["j"], "zfs")).rejects.toThrow(
    /choose from journal, mirror, copy-before-write, example/,
  );
  await expect(host.registry.load(await importProvider(EXAMPLE))).rejects.toMatchObject({
    reason: "PROVIDER_EXISTS",
  });
});

test.each([
  ["export const x = 1;", /default export/],
  ["export default () => ({ id: 'x' });", /provider\.id/],
  ["export default () => ({ id: crypto.randomUUID(), name: 'x', class: 'system' });", /provider\.load/],
  ["export default (options) => { throw new Error(options.why); };", /no array found/],
])("a bad module is refused with the cause: %s", async (source, cause) => {
  const path = join(scratchDirectory(), "provider.mjs");
  writeFileSync(path, source);
  await expect(importProvider(path, { why: "no array found" })).rejects.toThrow(cause);
});
