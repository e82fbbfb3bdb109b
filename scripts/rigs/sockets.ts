import { once } from "node:events";
import { type AddressInfo, connect, createServer, type NetConnectOpts } from "node:net";

/** Whether something accepts connections there. */
export function accepts(endpoint: NetConnectOpts): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(endpoint, () => {
      socket.destroy();
      resolve(true);
    });
    socket.on("error", () => resolve(false));
  });
}

/** A loopback port that was free a moment ago. */
export async function freePort(host: "127.0.0.1" | "::1" = "127.0.0.1"): Promise<number> {
  const server = createServer().listen(0, host);
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}

export function unixUri(socketPath: string, exportName = ""): string {
  const escaped = (text: string): string => text.replace(/[^\w/@:=,.-]+/g, encodeURIComponent);
  return `nbd+unix:///${escaped(exportName)}?socket=${escaped(socketPath)}`;
}
