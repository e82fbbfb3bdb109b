import { unavailable } from "./tools.js";

export const NOBODY = 65_534;

/** For `skipIf`. */
export function notRoot(): boolean {
  return process.geteuid?.() !== 0 && unavailable("root");
}

/** Makes file modes count for this whole process while the task runs. Root ignores them. */
export async function withoutRoot<T>(task: () => Promise<T>): Promise<T> {
  if (process.geteuid?.() !== 0) return task();
  process.seteuid(NOBODY);
  try {
    return await task();
  } finally {
    process.seteuid(0);
  }
}
