import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { prometheusContentType } from "prom-client";
import { errorMessage } from "../../protocol/errors.js";
import { ignore } from "../../protocol/tasks.js";
import type { Services } from "../services.js";
import { formatAddress, listenOn, type TcpAddress } from "../tcp.js";
import { renderMetrics } from "./metrics.js";

const MAX_CONNECTIONS = 32;
const TIMEOUT_MS = 30_000;
/** Measuring space walks every map, which is too much for each scrape. */
const MEASURE_INTERVAL_MS = 300_000;

export class MetricsServer {
  url = "";
  private readonly server = createServer({ requestTimeout: TIMEOUT_MS }, (request, response) =>
    this.answer(request, response),
  );
  private rendering: Promise<string> | undefined;
  private measuredMs = -Infinity;

  constructor(private readonly services: Services) {
    this.server.maxConnections = MAX_CONNECTIONS;
    this.server.timeout = TIMEOUT_MS;
  }

  async listen(address: TcpAddress): Promise<void> {
    const { log } = this.services;
    const bound = await listenOn(this.server, address, "--metrics-listen");
    this.server.on("error", (error) => log.error(`the metrics listener failed: ${error.message}`));
    this.url = `http://${formatAddress(bound)}/metrics`;
    log.info(`metrics are at ${this.url}`);
  }

  close(): void {
    this.server.close();
    this.server.closeAllConnections();
  }

  private async answer({ method, url }: IncomingMessage, response: ServerResponse): Promise<void> {
    response.setHeader("Content-Type", prometheusContentType);
    if (url?.split("?")[0] !== "/metrics") response.writeHead(404).end("see /metrics\n");
    else if (method !== "GET" && method !== "HEAD") response.writeHead(405, { Allow: "GET, HEAD" }).end();
    else {
      await this.scrape().then(
        (text) => response.end(text),
        (error) => response.writeHead(503).end(`${errorMessage(error)}\n`),
      );
    }
  }

  /** Scrapes that overlap share the work. */
  private scrape(): Promise<string> {
    if (performance.now() - this.measuredMs > MEASURE_INTERVAL_MS) {
      this.measuredMs = performance.now();
      this.services.store.measure().catch(ignore);
    }
    this.rendering ??= renderMetrics(this.services).finally(() => {
      this.rendering = undefined;
    });
    return this.rendering;
  }
}
