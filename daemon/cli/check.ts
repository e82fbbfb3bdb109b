import type { Command } from "commander";
import { counted } from "../../protocol/control/text.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { CheckReport } from "../../providers/journal/index.js";
import { confirm, define, globalOptions, show } from "./command.js";
import { renderScrub } from "./status.js";

type Report = CheckReport & { ok: boolean };

function renderCheck(report: Report): string[] {
  const { faults, seq, evidencePath, damage, problems } = report;
  const outcome = evidencePath
    ? `Salvaged the store up to record ${seq}. The files as they were are in ${evidencePath}.`
    : `The store cannot open. A salvage would keep it up to record ${seq}.`;
  return [
    ...(faults.length > 0 ? [...faults, outcome] : []),
    ...(report.ok || damage.length + problems.length > 0 ? renderScrub(report) : []),
  ];
}

export function addCheckCommand(program: Command): void {
  define(
    program,
    "check",
    "Examine a store whose daemon is stopped; exit 1 on damage",
    "check",
    "check --salvage",
  )
    .option("--salvage", "if the store cannot open, put the evidence aside and keep what is intact")
    .option("--config <file>", "the daemon's settings")
    .option("--remote <url>", "the store's bucket, if part of it is only there")
    .option("--key-file <file>", "the bucket's key")
    .action(async ({ salvage, config, remote, keyFile }, command) => {
      const [{ readSettings }, { storeOptions }, { requireOwnStore }, { checkStore }] = await Promise.all([
        import("../config.js"),
        import("../store-options.js"),
        import("../store-owner.js"),
        import("../../providers/journal/index.js"),
      ]);
      const { data } = globalOptions(command);
      const settings = await readSettings({ data, remote: { url: remote, keyFile } }, config);
      await requireOwnStore(settings.data, data !== undefined);
      if (salvage) await confirm(command, "Cut the store back to what is intact, if it cannot open?");
      const found = await checkStore(await storeOptions(settings), { salvage });
      const faultCount = found.evidencePath ? 0 : found.faults.length;
      const count = faultCount + found.damage.length + found.problems.length;
      show(command, { ok: count === 0, ...found }, renderCheck);
      if (count === 0) return;
      const next =
        faultCount > 0 ? 'run "retrolun check --salvage"' : "the store opens, and the rest of it can be read";
      throw new RetrolunError("STORE_DAMAGED", `found ${counted(count, "fault")}; ${next}`);
    });
}
