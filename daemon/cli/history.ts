import type { Command } from "commander";
import type { Result } from "../../protocol/control/index.js";
import { counted } from "../../protocol/control/text.js";
import { formatSize } from "../../protocol/control/values.js";
import {
  callAndShow,
  confirm,
  define,
  globalOptions,
  pointArgument,
  suggestion,
  withClient,
} from "./command.js";
import { withNewLunSettings } from "./lun.js";
import { localTime, print } from "./output.js";

/** Prints page by page, so that a diff of any length takes little memory. */
function printDiff(command: Command, from: string, to: string): Promise<void> {
  const { json } = globalOptions(command);
  const row = (offset: unknown, length: unknown, content: string): string =>
    `${String(offset).padStart(16)}  ${String(length).padStart(16)}  ${content}\n`;
  return withClient(command, async (client) => {
    let page: Result<"diff"> = await client.call("diff", { from, to });
    const head = { from: page.from, to: page.to };
    if (json) await print(`${JSON.stringify({ ...head, size: page.size }).slice(0, -1)},"extents":[`);
    else if (page.extents.length > 0) await print(row("OFFSET", "LENGTH", "CONTENT"));
    let count = 0;
    let totalBytes = 0;
    for (;;) {
      let text = "";
      for (const extent of page.extents) {
        if (json) text += `${count > 0 ? "," : ""}${JSON.stringify(extent)}`;
        else text += row(extent.offset, extent.length, extent.zero ? "zeroes" : "data");
        count++;
        totalBytes += extent.length;
      }
      await print(text);
      if (page.next === undefined) break;
      page = await client.call("diff", { ...head, next: page.next });
    }
    await print(json ? "]}\n" : `${formatSize(totalBytes)} changed, in ${counted(count, "range")}.\n`);
  });
}

export function addHistoryCommands(program: Command): void {
  const clone = define(
    program,
    "clone <point> <new>",
    "Make a writable LUN from a point, at once",
    "clone db@nightly test",
    "clone db@time:-5m rescue --with-snapshots",
  );
  withNewLunSettings(clone)
    .option("--with-snapshots", "also give it the source's snapshots up to the point")
    .action((point, name, options, command) =>
      callAndShow(command, "clone", { point: pointArgument(point), name, ...options }, (lun) => {
        return `Created LUN ${name} from ${lun.origin}: ${formatSize(lun.size)}.`;
      }),
    );

  define(
    program,
    "revert <points...>",
    "Put LUNs back to past points, all or none, after a safety snapshot",
    "revert db@nightly wal@nightly",
    "revert db@time:10:13:59 --force",
  )
    .option("--force", "cut open connections")
    .action(async (texts: string[], options, command) => {
      const points = texts.map(pointArgument);
      await confirm(command, `Revert to ${points.join(" and ")}?`);
      await callAndShow(command, "revert", { points, ...options }, ({ reverted, undo }) => [
        ...reverted.map(({ name, seq, time }) => `Reverted ${name} to record ${seq} (${localTime(time)}).`),
        ...(undo.length > 0 ? [`To undo: ${suggestion(command, "revert", ...undo)}`] : []),
      ]);
    });

  define(
    program,
    "diff <from> <to>",
    "List the ranges that differ between two points",
    "diff db@nightly db",
  ).action((from, to, _, command) => printDiff(command, pointArgument(from), pointArgument(to)));
}
