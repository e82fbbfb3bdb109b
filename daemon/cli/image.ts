import { type Command, Option } from "commander";
import { counted } from "../../protocol/control/text.js";
import { formatSize, parseName } from "../../protocol/control/values.js";
import { EXPORT_FORMATS, IMPORT_FORMATS } from "../../protocol/images/format-names.js";
import { define, pointArgument, show } from "./command.js";
import { withJob } from "./long-command.js";
import { withLunSettings } from "./lun.js";

function formatOption(description: string, formats: readonly string[]): Option {
  const option = new Option("--format <format>", description).choices(formats);
  const choose = option.parseArg!;
  return option.argParser((text, earlier: string) => choose(text.toLowerCase(), earlier));
}

/** For a command that writes an image. */
export function withImageOutput(command: Command): Command {
  return command
    .addOption(formatOption("the file's format (default: by its extension)", EXPORT_FORMATS))
    .option("--overwrite", "replace an existing file");
}

export function addImageCommands(program: Command): void {
  const image = define(
    program,
    "image",
    "Import and export raw, qcow2 and VMDK images",
    "image import vm.qcow2 vm",
    "image export vm vm.vmdk --chain",
  );

  const importing = define(
    image,
    "import <file> <new>",
    "Make a LUN from an image or an NBD URI, with a snapshot for each lower layer",
    "image import vm.qcow2 vm",
    "image import nbd://old-server/disk disk",
  );
  withLunSettings(importing)
    .addOption(formatOption("the file's format (default: by its name and content)", IMPORT_FORMATS))
    .option("--allow-outside", "follow parents and extents that lie outside the image's folder")
    .action(async (file, name, { format, allowOutside, ...settings }, command) => {
      const lun = { name: parseName(name), ...settings };
      const { importImage } = await import("../transfer/import.js");
      const result = await withJob(command, (job) => importImage(job, file, lun, { format, allowOutside }));
      show(command, result, ({ size, snapshots }) => {
        return `Imported LUN ${name}: ${formatSize(size)}, ${counted(snapshots.length, "snapshot")}.`;
      });
    });

  const exporting = define(
    image,
    "export <point> <file>",
    "Write a point as an image",
    "image export vm@nightly vm.qcow2",
    "image export vm vm.vmdk --chain",
  );
  withImageOutput(exporting)
    .option("--chain", "write the oldest snapshot in full, and then one file for each difference")
    .action(async (text, file, { overwrite, ...options }, command) => {
      const point = pointArgument(text);
      const { exportPoint } = await import("../transfer/export.js");
      const result = await withJob(command, (job) =>
        exportPoint(job, point, file, { ...options, replace: overwrite }),
      );
      show(command, result, ({ format, paths }) => paths.map((path) => `Wrote ${path} (${format}).`));
    });
}
