import { type Command, Option } from "commander";
import { shellWord } from "../../protocol/control/text.js";
import { parseDuration } from "../../protocol/control/values.js";
import type { Issued } from "../operations/certificates.js";
import { checked, define, show, suggestion } from "./command.js";
import { localTime } from "./output.js";

function validOption(duration: string): Option {
  return new Option("--valid <duration>", "how long it lasts")
    .argParser(checked(parseDuration))
    .default(parseDuration(duration), duration);
}

function made({ cert, expiresTime }: Issued): string {
  return `Made ${cert}, valid until ${localTime(expiresTime)}.`;
}

function addIssuing(
  command: Command,
  role: "server" | "client",
  nextStep: (issued: Issued, name: string) => string,
): void {
  command
    .requiredOption("--ca <dir>", "the authority's directory")
    .addOption(validOption("730d"))
    .option("--renew", "sign the key that is there again, and replace its certificate")
    .action(async (directory, names, { ca, valid, renew }) => {
      const { issue } = await import("../operations/certificates.js");
      const issued = await issue(role, directory, names, { ca, validMs: valid, renew });
      show(command, issued, () => [made(issued), ...(renew ? [] : [nextStep(issued, names[0])])]);
    });
}

export function addCertCommands(program: Command): void {
  const cert = define(
    program,
    "cert",
    "Make TLS certificates; needs openssl 3, and no daemon",
    "cert authority ca",
  );

  define(cert, "authority <dir>", "Make the authority that signs the others", "cert authority ca")
    .addOption(validOption("3650d"))
    .action(async (directory, { valid }, command) => {
      const { createAuthority } = await import("../operations/certificates.js");
      const issued = await createAuthority(directory, valid);
      show(command, issued, () => [made(issued), `Whoever can read ${issued.key} can pass for any host.`]);
    });

  addIssuing(
    define(
      cert,
      "server <dir> <hostnames...>",
      "Make the daemon's certificate, for every name and address that clients reach it by",
      "cert server /etc/retrolun/tls san.example.com 10.0.0.1 --ca ca",
      "cert server /etc/retrolun/tls san.example.com 10.0.0.1 --ca ca --renew",
    ),
    "server",
    ({ cert, key, ca }) =>
      `Serve with: --tls-cert ${shellWord(cert)} --tls-key ${shellWord(key)} --tls-ca ${shellWord(ca)}`,
  );

  const client = define(
    cert,
    "client <dir> <hostnames...>",
    "Make a host's certificate, in a directory that libnbd and QEMU take as it is",
    "cert client web-tls web.example.com --ca ca",
  );
  addIssuing(client, "client", (_, name) => {
    const hostAdd = suggestion(client, "host", "add", name.replaceAll(":", "_"), "--cert-name", name);
    return `Copy the directory to the host, and run here: ${hostAdd}`;
  });
}
