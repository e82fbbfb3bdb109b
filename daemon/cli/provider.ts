import { resolve } from "node:path";
import type { Command } from "commander";
import type { Result } from "../../protocol/control/index.js";
import { formatSize } from "../../protocol/control/values.js";
import { callAndShow, confirm, define } from "./command.js";
import { table } from "./output.js";

function renderMirrors({ attached }: Result<"lun.show">): string[] {
  return table(
    attached?.mirrors ?? [],
    {
      ID: ({ id }) => id,
      STATE: ({ state, doneBytes, totalBytes }) =>
        state === "syncing" ? `syncing, ${formatSize(doneBytes)} of ${formatSize(totalBytes)}` : state,
      PATH: ({ path }) => path,
      PROBLEM: ({ problem }) => problem,
    },
    "No mirrors.",
  );
}

export function addProviderCommands(program: Command): void {
  const provider = define(program, "provider", "See what makes copies of LUNs", "provider list");

  define(provider, "list", "List providers in the order in which they are tried", "provider list").action(
    (_, command) =>
      callAndShow(command, "provider.list", {}, ({ providers }) =>
        table(
          providers,
          { NAME: (each) => each.name, CLASS: (each) => each.class, GUID: (each) => each.id },
          "",
        ),
      ),
  );

  const mirror = define(program, "mirror", "Keep full second copies of attached LUNs", "mirror add vm");

  define(
    mirror,
    "add <lun> [path]",
    "Start a mirror in a new file",
    "mirror add vm /mnt/other/vm.img",
  ).action((lun, path, _, command) =>
    callAndShow(command, "mirror.add", { lun, path: path && resolve(path) }, (made) => {
      return `Mirroring ${lun} to ${made.path}. The next snapshot splits it off.`;
    }),
  );

  define(mirror, "list <lun>", "List a LUN's mirrors", "mirror list vm").action((name, _, command) =>
    callAndShow(command, "lun.show", { name }, renderMirrors),
  );

  define(
    mirror,
    "remove <lun> <id-or-path>",
    "Remove a mirror and its file",
    "mirror remove vm /mnt/other/vm.img",
  ).action(async (lun, given, _, command) => {
    await confirm(command, `Remove the mirror ${given} and its file?`);
    const params = { lun, mirror: /^[0-9a-f]{16}$/.test(given) ? given : resolve(given) };
    await callAndShow(command, "mirror.remove", params, () => `Removed the mirror ${given}.`);
  });
}
