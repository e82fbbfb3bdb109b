import { type Command, Option } from "commander";
import { dataDirectory, socketPath } from "../../protocol/control/location.js";
import { shellWord } from "../../protocol/control/text.js";
import { parseNbdUri } from "../../protocol/nbd/uri.js";
import { define, globalOptions, pointArgument, show, withClient } from "./command.js";

type Devices = typeof import("../operations/kernel-device.js");

/** Loads the means to work on devices, if this user can. */
async function devicesFor(command: Command): Promise<Devices & { data: string }> {
  const devices = await import("../operations/kernel-device.js");
  const given = globalOptions(command).data;
  const data = dataDirectory(given);
  // Root would look for its daemon in another directory.
  const again = ["retrolun", ...process.argv.slice(2), ...(given ? [] : ["--data", data])];
  await devices.requireDriver(again.map(shellWord).join(" "));
  return { ...devices, data };
}

export function addConnectCommands(program: Command): void {
  define(
    program,
    "connect <point>",
    "Connect an export to a free /dev/nbdN of this machine, and print the device",
    "connect db",
    "connect db@time:-5m",
  )
    .option("--read-only", "make the device read-only; a past point always is")
    .addOption(
      new Option("--block-size <bytes>", "the sector size, which a partition table depends on")
        .choices(["512", "4096"])
        .default("512"),
    )
    .action(async (point, options, command) => {
      const asked = { point: pointArgument(point) };
      const { connectDevice, data } = await devicesFor(command);
      const { uri } = await withClient(command, (client) => client.call("uri", asked));
      const target = { socket: socketPath(data, "nbd"), exportName: parseNbdUri(uri).exportName };
      const device = await connectDevice({ data, point }, target, options);
      show(command, { device, point: target.exportName }, () => device);
    });

  define(
    program,
    "disconnect <point>",
    "Flush and disconnect a device, named by its path or by the point that it was connected with",
    "disconnect /dev/nbd0",
    "disconnect db",
  )
    .option("--force", "even if it is mounted, or cannot be flushed")
    .action(async (point, { force = false }, command) => {
      const { findDevice, disconnectDevice, data } = await devicesFor(command);
      const device = await disconnectDevice(await findDevice({ data, point }), force);
      show(command, { device }, () => `Disconnected ${device}.`);
    });
}
