import { accessSync, constants } from "node:fs";
import { delimiter, join } from "node:path";

const SEARCH_PATH = [...(process.env.PATH ?? "").split(delimiter), "/usr/sbin", "/sbin"];

/** The full path of a program, or `undefined`. */
export function findTool(name: string): string | undefined {
  const candidates = name.startsWith("/") ? [name] : SEARCH_PATH.map((directory) => join(directory, name));
  return candidates.find((path) => {
    try {
      accessSync(path, constants.X_OK);
      return true;
    } catch {
      return false;
    }
  });
}

/** For `describe.skipIf`: says what is skipped and why. With CI=true nothing may be skipped, so it throws. */
export function unavailable(what: string): true {
  if (process.env.CI === "true") throw new Error(`${what} is not available, and CI=true allows no skips`);
  console.warn(`skipping the tests that need ${what}`);
  return true;
}

/** For `describe.skipIf`: whether any of these programs is missing. */
export function missing(...tools: string[]): boolean {
  const absent = tools.filter((tool) => !findTool(tool));
  return absent.length > 0 && unavailable(absent.join(", "));
}
