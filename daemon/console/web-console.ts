import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { rm, writeFile } from "node:fs/promises";
import { createServer, type Server } from "node:http";
import { join } from "node:path";
import { invalid, quote } from "../../protocol/control/text.js";
import type { Part } from "../part.js";
import type { Services } from "../services.js";
import { formatAddress, listenOn } from "../tcp.js";
import { isLoopback } from "./guards.js";
import { Requests } from "./requests.js";

const LINK_FILE = "console.url";
const MAX_CONNECTIONS = 64;
const REQUEST_TIMEOUT_MS = 10_000;
const SILENCE_TIMEOUT_MS = 120_000;
const CLOSE_GRACE_MS = 1000;

/** The web console's listener, and the file that holds its link. */
export class WebConsole implements Part {
  private server: Server | undefined;

  constructor(private readonly services: Services) {}

  async load(): Promise<void> {
    const host = this.services.settings.consoleListen?.host;
    if (host !== undefined && !isLoopback(host)) {
      throw invalid(
        `the console listens only on loopback, and ${quote(host)} is not; ` +
          "give --console-listen an address like 127.0.0.1:8080, and reach it from elsewhere with ssh -L",
      );
    }
    // One left by a crash holds a dead token, and may have had its mode changed.
    await rm(this.linkPath, { force: true });
  }

  async listen(): Promise<void> {
    const { settings, log } = this.services;
    if (!settings.consoleListen) return;
    const { port } = settings.consoleListen;
    // The resolver is not asked, since it could answer with any address.
    const host = settings.consoleListen.host.replace(/^localhost$/i, "127.0.0.1");
    const token = randomBytes(32).toString("base64url");
    const requests = new Requests(this.services, token);
    const server = createServer(
      { requestTimeout: REQUEST_TIMEOUT_MS, connectionsCheckingInterval: 1000 },
      (request, response) => void requests.answer(request, response),
    );
    server.maxConnections = MAX_CONNECTIONS;
    server.timeout = SILENCE_TIMEOUT_MS;
    const bound = await listenOn(server, { host, port }, "--console-listen");
    this.server = server.on("error", (error) => log.error(`the console failed: ${error.message}`));

    const origin = `http://${formatAddress(bound)}`;
    // A browser sends a fragment to no server, not even in Referer.
    await writeFile(this.linkPath, `${origin}/#token=${token}\n`, { mode: 0o600, flag: "wx" });
    log.info(`the console is on ${origin}; open the link in ${this.linkPath}`);
  }

  async close(): Promise<void> {
    const { server } = this;
    if (!server) return;
    const cut = setTimeout(() => server.closeAllConnections(), CLOSE_GRACE_MS);
    await once(server.close(), "close");
    clearTimeout(cut);
    await rm(this.linkPath, { force: true });
  }

  private get linkPath(): string {
    return join(this.services.settings.data, LINK_FILE);
  }
}
