import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import {
  type BlockDevice,
  formatNbdUri,
  type NbdExport,
  NbdServer,
  type NbdServerOptions,
} from "../../../protocol/nbd/index.js";
import { scratchDirectory } from "../../support/scratch.js";

export const KIB = 1024;
export const MIB = 2 ** 20;

/**
 * Serves one device, or the named exports, on a Unix socket and a loopback port until the test ends.
 * Every test that uses it also checks that no buffer and no open export is left behind.
 */
export async function serve(
  what: BlockDevice | Record<string, NbdExport>,
  options: Partial<NbdServerOptions> = {},
) {
  const named = "sizeBytes" in what ? { "": { device: what, readOnly: false } } : what;
  const exports = new Map(Object.entries(named) as [string, NbdExport][]);
  const directory = scratchDirectory();
  const path = join(directory, "nbd.sock");
  const problems: string[] = [];
  const held = { exports: 0 };
  const server = new NbdServer({
    exports: {
      list: () => exports.keys(),
      open(name) {
        const found = exports.get(name);
        if (!found) return undefined;
        held.exports++;
        const close = () => {
          held.exports--;
          found.close?.();
        };
        return Object.create(found, { close: { value: close } });
      },
    },
    onProblem: (_peer, message) => problems.push(message),
    ...options,
  });
  onTestFinished(async () => {
    await server.close();
    expect({ bytes: server.bufferedBytes, exports: held.exports }).toEqual({ bytes: 0, exports: 0 });
  });
  await server.listen({ path });
  const tcp = (await server.listen({ host: "127.0.0.1", port: 0 })) as { host: string; port: number };
  return {
    server,
    directory,
    path,
    tcp,
    problems,
    held,
    uri: (exportName = "", tls = false) => formatNbdUri({ path, exportName, tls }),
    tcpUri: (exportName = "", tls = false) => formatNbdUri({ ...tcp, exportName, tls }),
  };
}
