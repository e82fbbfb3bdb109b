import { parsePoint } from "../../protocol/control/points.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { LunInfo, Point } from "../../providers/journal/index.js";
import type { Services } from "../services.js";

type Sources = Pick<Services, "store" | "namespace">;

/** A LUN of the journal, perhaps deleted but kept. Other kinds of export are refused by name. */
export function journalLun({ store, namespace }: Sources, name: string): LunInfo {
  const { noun } = namespace.get(name);
  const lun = store.lun(name);
  if (lun) return lun;
  throw new RetrolunError(
    "WRONG_KIND",
    `${noun} "${name}" is not in the journal, so this cannot be done with it; name a journal LUN`,
  );
}

/** Opens points for the length of a task. Relative times count from one instant, which "now" means too. */
export async function withPoints<T>(
  services: Sources,
  texts: readonly string[],
  task: (points: Point[]) => Promise<T>,
): Promise<T> {
  const now = services.store.now();
  const names = texts.map((text) => parsePoint(text, now));
  for (const { name } of names) journalLun(services, name);
  return withOpened(
    names.map(({ name, selector }) => services.store.openPoint(name, selector)),
    task,
  );
}

/** Runs the task if all the points open, and closes those that did. */
export function withOpened<T>(
  opening: readonly Promise<Point>[],
  task: (points: Point[]) => Promise<T>,
): Promise<T> {
  return openAll(opening, async (points, close) => {
    const result = await task(points);
    close();
    return result;
  });
}

/** Hands what was opened to `use`, with the means to close it all. On any failure it is closed here. */
export async function openAll<Opened extends { close?(): void }, T>(
  opening: readonly Promise<Opened>[],
  use: (opened: Opened[], close: () => void) => T | Promise<T>,
): Promise<T> {
  const results = await Promise.allSettled(opening);
  const opened = results.flatMap((result) => (result.status === "fulfilled" ? [result.value] : []));
  const close = (): void => {
    for (const each of opened) each.close?.();
  };
  try {
    for (const result of results) if (result.status === "rejected") throw result.reason;
    return await use(opened, close);
  } catch (error) {
    close();
    throw error;
  }
}
