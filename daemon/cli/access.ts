import type { Command } from "commander";
import type { Result } from "../../protocol/control/index.js";
import { counted } from "../../protocol/control/text.js";
import { formatSize } from "../../protocol/control/values.js";
import { RetrolunError } from "../../protocol/errors.js";
import { callAndShow, define, show, stopSignal, wholeNumber, withClient } from "./command.js";
import { flagList, localTime, printLines, table } from "./output.js";

export function describeMarks({ hidden, readOnly }: { hidden: boolean; readOnly: boolean }): string {
  return flagList({ hidden, "read-only": readOnly });
}

export function describeGrants(grants: Result<"mask">["hosts"]): string {
  const described = grants.map(({ host, readOnly, history }) => {
    const rights = flagList({ "read-only": readOnly, history });
    return rights ? `${host} (${rights})` : host;
  });
  return described.join(", ") || "no host";
}

function renderMarks(marks: Result<"mark">): string {
  return `${marks.name}: ${describeMarks(marks) || "no marks"}`;
}

function describeCut(count: number): string {
  return count > 0 ? ` Cut ${counted(count, "connection")}.` : "";
}

function renderMasks({ name, hosts, cut }: Result<"mask">): string {
  return `${name} is unmasked to ${describeGrants(hosts)}.${describeCut(cut)}`;
}

function addMarkCommand(program: Command): void {
  define(
    program,
    "mark <name>",
    "Hide an export or make it read-only; with no option, show its marks",
    "mark db --read-only",
    "mark db --hidden --revert-on-close",
  )
    .option("--hidden", "not listed and not openable; open connections go on")
    .option("--no-hidden", "clear that mark")
    .option("--read-only", "refuse writes, also on open connections")
    .option("--no-read-only", "clear that mark")
    .option("--revert-on-close", "keep running, and hold the marks only until this command ends")
    .action((name, options, command) => {
      if (!options.revertOnClose) return callAndShow(command, "mark", { name, ...options }, renderMarks);
      return withClient(command, async (client) => {
        const stop = stopSignal();
        show(command, await client.call("mark", { name, ...options }), renderMarks);
        if (process.stderr.isTTY) printLines(["Holding the marks until you press Ctrl-C."], process.stderr);
        if (await Promise.race([stop, client.closed])) return;
        throw new RetrolunError("CONNECTION_CLOSED", "the daemon stopped, and the marks ended with it");
      });
    });
}

function addHostCommands(program: Command): void {
  const host = define(program, "host", "Name the clients that exports can be unmasked to", "host list");

  define(
    host,
    "add <name>",
    "Add a host; with both options, a client must match both",
    "host add web --address 10.0.0.0/24",
    "host add backup --cert-name backup.example.com",
  )
    .option("--address <cidr>", "an address or a range")
    .option("--cert-name <name>", "the common name or a DNS name of its TLS certificate")
    .action((name, options, command) =>
      callAndShow(command, "host.add", { name, ...options }, () => `Added host ${name}.`),
    );

  define(host, "list", "List hosts, and what is unmasked to each", "host list").action((_, command) =>
    callAndShow(command, "host.list", {}, ({ hosts }) =>
      table(
        hosts,
        {
          NAME: (each) => each.name,
          ADDRESS: (each) => (each.name === "local" ? "the Unix socket" : each.address),
          CERTIFICATE: (each) => each.certName,
          EXPORTS: (each) => each.exports.join(","),
        },
        "No hosts.",
      ),
    ),
  );

  define(host, "delete <name>", "Mask everything from a host and forget it", "host delete web").action(
    (name, _, command) =>
      callAndShow(command, "host.delete", { name }, ({ cut }) => `Deleted host ${name}.${describeCut(cut)}`),
  );
}

function addConnectionCommands(program: Command): void {
  const connection = define(program, "connection", "List and cut NBD connections", "connection list");

  define(connection, "list [name]", "List open connections", "connection list db").action(
    (name, _, command) =>
      callAndShow(command, "connection.list", { name }, ({ connections }) =>
        table(
          connections,
          {
            ID: (each) => each.id,
            EXPORT: (each) => each.export,
            PEER: (each) => each.peer,
            HOSTS: (each) => each.hosts.join(","),
            SINCE: (each) => localTime(each.connectedTime),
            READ: (each) => formatSize(each.bytesRead),
            WRITTEN: (each) => formatSize(each.bytesWritten),
            FLAGS: (each) => flagList({ TLS: each.tls, "read-only": each.readOnly }),
          },
          "No open connections.",
        ),
      ),
  );

  define(connection, "cut", "Drop a connection", "connection cut 3")
    .argument("<id>", "from the list", wholeNumber)
    .action((id, _, command) =>
      callAndShow(command, "connection.cut", { id }, () => `Cut connection ${id}.`),
    );
}

export function addAccessCommands(program: Command): void {
  addMarkCommand(program);
  addHostCommands(program);

  define(
    program,
    "unmask <name>",
    "Let a host open an export or one snapshot",
    "unmask db --host web",
    "unmask db --host backup --read-only --history",
    "unmask db@nightly --host backup",
  )
    .requiredOption("--host <host>", "the host")
    .option("--read-only", "for reading only")
    .option("--history", "also its snapshots, past points and dirty bitmaps")
    .action((name, options, command) => callAndShow(command, "unmask", { name, ...options }, renderMasks));

  define(program, "mask <name>", "Take an export from a host, and cut its connections", "mask db --host web")
    .requiredOption("--host <host>", "the host")
    .action((name, options, command) => callAndShow(command, "mask", { name, ...options }, renderMasks));

  addConnectionCommands(program);
}
