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

export function requireTool(name: string): string {
  const path = findTool(name);
  if (!path) throw new Error(`${name} is not installed; scripts/debian-packages.txt lists what is needed`);
  return path;
}
