import { Counter, Gauge, type Metric, Registry } from "prom-client";
import { isName } from "../../protocol/control/values.js";
import { LATENCY_BOUNDS_MS, type NbdCounters } from "../../protocol/nbd/index.js";
import type { Services } from "../services.js";
import { VERSION } from "../version.js";
import { type ExportTraffic, MAX_NAMED_EXPORTS, OPERATIONS } from "./traffic.js";

type Labels = Record<string, string>;
type Samples = readonly (readonly [Labels, number])[];

/** One scrape. The daemon keeps its own totals, so each page starts empty and no stale series lingers. */
class Page {
  readonly registry = new Registry();

  /** A name that ends in `_total` is a counter. With no value, the metric is left out. */
  add(suffix: string, help: string, value: number | boolean | Samples | undefined): void {
    const samples: Samples =
      typeof value === "object" ? value : value === undefined ? [] : [[{}, Number(value)]];
    if (samples.length === 0) return;
    const name = `retrolun_${suffix}`;
    const options = { name, help, labelNames: Object.keys(samples[0]![0]), registers: [this.registry] };
    const metric = name.endsWith("_total") ? new Counter(options) : new Gauge(options);
    for (const [labels, amount] of samples) metric.inc(labels, amount);
  }

  /** The library's histogram takes single observations only, and these are in buckets already. */
  addLatency(name: string, help: string, latency: NbdCounters["latency"]): void {
    const values = OPERATIONS.flatMap((operation) => {
      const { count, totalMs, buckets } = latency[operation];
      let below = 0;
      return [
        ...buckets.map((inBucket, index) => {
          below += inBucket;
          const boundMs = LATENCY_BOUNDS_MS[index];
          const le = boundMs === undefined ? "+Inf" : Number((boundMs / 1000).toPrecision(6));
          return { metricName: `${name}_bucket`, labels: { operation, le }, value: below };
        }),
        { metricName: `${name}_sum`, labels: { operation }, value: totalMs / 1000 },
        { metricName: `${name}_count`, labels: { operation }, value: count },
      ];
    });
    const metric = { name, get: async () => ({ name, help, type: "histogram", values }) };
    this.registry.registerMetric(metric as unknown as Metric);
  }
}

function labelled(label: string, values: Record<string, number | boolean>, more: Labels = {}): Samples {
  return Object.entries(values).map(([key, value]) => [{ ...more, [label]: key }, Number(value)]);
}

function addDaemon(page: Page, { operations, startedTime }: Services): void {
  const { user, system } = process.cpuUsage();
  const { warn, error } = operations.logged;
  page.add("build_info", "The daemon's version.", labelled("version", { [VERSION]: 1 }));
  page.add("start_time_seconds", "When the daemon started.", startedTime / 1000);
  page.add("resident_memory_bytes", "The daemon's memory.", process.memoryUsage.rss());
  page.add("cpu_seconds_total", "The daemon's processor time.", (user + system) / 1e6);
  page.add("log_lines_total", "Warnings and errors logged.", labelled("level", { warn, error }));
}

function addTraffic(page: Page, { operations: { traffic } }: Services): void {
  const rows = traffic.byExport();
  const each = (value: (row: ExportTraffic) => number): Samples =>
    rows.map((row) => [{ export: row.name }, value(row)]);
  const byOperation = (values: (row: ExportTraffic) => Record<string, number>): Samples =>
    rows.flatMap((row) => labelled("operation", values(row), { export: row.name }));
  page.add(
    "nbd_connections",
    "Open connections.",
    each((row) => row.connections),
  );
  page.add(
    "nbd_requests_total",
    "Requests.",
    byOperation((row) => ({ read: row.reads, write: row.writes, flush: row.flushes })),
  );
  page.add(
    "nbd_bytes_total",
    "Data moved.",
    byOperation((row) => ({ read: row.bytesRead, write: row.bytesWritten })),
  );
  page.add(
    "nbd_errors_total",
    "Requests answered with an error.",
    each((row) => row.errors),
  );
  page.addLatency(
    "retrolun_nbd_latency_seconds",
    "Time in the device, of one request in 16.",
    traffic.total().latency,
  );
}

function addStore(page: Page, { store }: Services): void {
  const { state, seq, usedBytes, limitBytes, collecting, space, remote } = store.status();
  const states = { ok: state === "ok", full: state === "full", failed: state === "failed" };
  page.add("store_state", "1 for the store's state. Writes need ok.", labelled("state", states));
  page.add("journal_seq", "The last journal record.", seq);
  page.add("store_used_bytes", "What the store takes.", usedBytes);
  page.add("store_limit_bytes", "What the store may grow to.", limitBytes);
  page.add("collector_running", "1 while the collector works.", collecting);
  if (space) {
    const holders = { live: space.liveBytes, snapshots: space.snapshotBytes, history: space.historyBytes };
    page.add("space_bytes", "What holds the store's blocks.", labelled("holder", holders));
    page.add("collector_garbage_bytes", "Needed by nothing, and not yet collected.", space.garbageBytes);
    page.add("space_measured_time_seconds", "When space was last measured.", space.time / 1000);
  }
  if (remote) {
    page.add("upload_lag_bytes", "What the bucket lacks.", remote.lagBytes);
    page.add(
      "upload_lag_seconds",
      "The age of the oldest change that the bucket lacks.",
      remote.lagMs / 1000,
    );
    page.add("upload_failing", "1 if the last request to the bucket failed.", remote.error !== undefined);
    page.add("upload_fenced", "1 if another daemon has taken the bucket over.", remote.role === "fenced");
    page.add("local_bytes", "What the data directory holds of the bucket.", remote.localBytes);
  }
}

function addHolds(page: Page, { operations: { holds } }: Services): void {
  page.add("write_holds_total", "Snapshot sets that held writes.", labelled("outcome", holds.counts));
  page.add("write_hold_seconds_total", "How long writes have been held.", holds.totalMs / 1000);
  page.add(
    "write_hold_latest_seconds",
    "The length of the latest hold.",
    holds.latestMs && holds.latestMs / 1000,
  );
}

async function addLuns(page: Page, { store }: Services): Promise<void> {
  const luns = store.luns().filter(({ name, deleted }) => !deleted && isName(name));
  const rows: { lun: string; sizeBytes: number; keepMs: number; windowMs: number; isShort: boolean }[] = [];
  for (const { name, sizeBytes, keepMs, createdTime } of luns.slice(0, MAX_NAMED_EXPORTS)) {
    // One LUN that is damaged, or was deleted just now, must not cost the whole page.
    const oldest = await store.oldest(name).catch(() => undefined);
    const now = store.now();
    const oldestTime = oldest?.time ?? now;
    const isShort = oldestTime > Math.max(createdTime, now - keepMs);
    rows.push({ lun: name, sizeBytes, keepMs, windowMs: now - oldestTime, isShort });
  }
  const each = (value: (row: (typeof rows)[number]) => number): Samples =>
    rows.map((row) => [{ export: row.lun }, value(row)]);
  page.add("luns", "How many LUNs there are.", luns.length);
  page.add(
    "lun_size_bytes",
    "A LUN's size.",
    each((row) => row.sizeBytes),
  );
  page.add(
    "history_keep_seconds",
    "How far history should reach back.",
    each((row) => row.keepMs / 1000),
  );
  page.add(
    "history_window_seconds",
    "How far history reaches back.",
    each((row) => row.windowMs / 1000),
  );
  page.add(
    "history_shortened",
    "1 if history is shorter than it should be.",
    each((row) => Number(row.isShort)),
  );
}

export async function renderMetrics(services: Services): Promise<string> {
  const page = new Page();
  for (const add of [addDaemon, addTraffic, addHolds, addLuns, addStore]) await add(page, services);
  return page.registry.metrics();
}
