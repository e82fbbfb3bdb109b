import { once } from "node:events";
import { createServer, type IncomingMessage, request } from "node:http";
import type { AddressInfo } from "node:net";

export interface Relay {
  readonly endpoint: string;
  close(): void;
}

/** Passes HTTP requests on to `endpoint`, except those for which `intercept` gives a status to answer with. */
export async function startRelay(
  endpoint: string,
  intercept: (request: IncomingMessage) => number | undefined,
): Promise<Relay> {
  const server = createServer((incoming, outgoing) => {
    const status = intercept(incoming);
    if (status !== undefined) {
      incoming.resume().on("end", () => outgoing.writeHead(status).end());
      return;
    }
    const onward = request(
      endpoint + incoming.url,
      { method: incoming.method, headers: incoming.headers },
      (answer) => answer.pipe(outgoing.writeHead(answer.statusCode!, answer.headers)),
    );
    incoming.pipe(onward.on("error", () => outgoing.destroy()));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    endpoint: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    close: () => server.close().closeAllConnections(),
  };
}
