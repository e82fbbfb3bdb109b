import { visible } from "../../protocol/control/text.js";
import { wallClock } from "../../protocol/control/time.js";

type Cell = string | number | undefined;

/** Every line for people goes through here, so that no stored text can drive the terminal. */
export function printLines(lines: readonly string[], stream: NodeJS.WriteStream = process.stdout): void {
  if (lines.length > 0) stream.write(`${lines.map(visible).join("\n")}\n`);
}

function aligned(rows: readonly Cell[][]): string[] {
  const texts = rows.map((row) => row.map((cell) => visible(String(cell ?? "")) || "-"));
  const widths = (texts[0] ?? []).map((_, column) =>
    texts.reduce((width, row) => Math.max(width, row[column]!.length), 0),
  );
  return texts.map((row) =>
    row.map((text, column) => (column < row.length - 1 ? text.padEnd(widths[column]!) : text)).join("  "),
  );
}

/** `columns` maps each heading to its cell. */
export function table<T>(
  items: readonly T[],
  columns: Record<string, (item: T) => Cell>,
  ifEmpty: string,
): string[] {
  if (items.length === 0) return [ifEmpty];
  const cells = Object.values(columns);
  return aligned([Object.keys(columns), ...items.map((item) => cells.map((cell) => cell(item)))]);
}

/** One labelled value a line. Those that are `undefined` are left out. */
export function fields(values: Record<string, Cell>): string[] {
  return aligned(Object.entries(values).filter(([, value]) => value !== undefined));
}

/** Local time to the second, which a point takes back as it is. */
export function localTime(time: string | number): string {
  return wallClock(new Date(time).getTime()).slice(0, 19);
}

/** The labels whose condition holds. */
export function flagList(flags: Record<string, boolean>): string {
  return Object.keys(flags)
    .filter((label) => flags[label])
    .join(", ");
}

/** For long output that holds no user's text: waits until the reader has taken it. */
export function print(text: string): Promise<void> {
  return new Promise((resolve) => process.stdout.write(text, () => resolve()));
}
