import { findTool } from "../../scripts/rigs/find-tool.js";

export { findTool };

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
