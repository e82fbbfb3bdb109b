import type { LogLine } from "../log.js";
import type { Part } from "../part.js";
import type { Services } from "../services.js";
import { Events, eventOf } from "./events.js";
import { WriteHolds } from "./holds.js";
import type { MetricsServer } from "./metrics-server.js";
import { Traffic } from "./traffic.js";

/** Events and metrics. */
export class Operations implements Part {
  readonly events = new Events();
  readonly traffic: Traffic;
  readonly holds: WriteHolds;
  /** How many lines of each level have been logged. */
  readonly logged = { info: 0, warn: 0, error: 0 };
  metrics: MetricsServer | undefined;

  constructor(private readonly services: Services) {
    this.traffic = new Traffic(services);
    this.holds = new WriteHolds(services);
    services.log.watchers.add(this.watch);
  }

  async listen(): Promise<void> {
    const { metricsListen } = this.services.settings;
    if (!metricsListen) return;
    const { MetricsServer } = await import("./metrics-server.js");
    this.metrics = new MetricsServer(this.services);
    await this.metrics.listen(metricsListen);
  }

  async close(): Promise<void> {
    this.services.log.watchers.delete(this.watch);
    this.metrics?.close();
  }

  private readonly watch = (line: LogLine): void => {
    const event = eventOf(line);
    this.logged[event.level]++;
    if (event.type === "connection") this.traffic.update();
    if (event.type === "change") this.holds.update(event.details.holdMs);
    this.events.publish(event);
  };
}
