import type { NbdConnection, NbdCounters } from "../../protocol/nbd/index.js";
import { newLatency } from "../../protocol/nbd/server/latency.js";
import type { Services } from "../services.js";

export const MAX_NAMED_EXPORTS = 1000;
/** Stands for the exports beyond the limit. No export can have this name. */
const OTHERS = "(others)";
const TOTALS = ["reads", "writes", "flushes", "bytesRead", "bytesWritten", "errors"] as const;
export const OPERATIONS = ["read", "write", "flush"] as const;

export interface ExportTraffic extends NbdCounters {
  readonly name: string;
  connections: number;
}

function noCounts(): NbdCounters {
  const latency = { read: newLatency(), write: newLatency(), flush: newLatency() };
  return { reads: 0, writes: 0, flushes: 0, bytesRead: 0, bytesWritten: 0, errors: 0, latency };
}

function addCounts(sum: NbdCounters, more: NbdCounters): NbdCounters {
  for (const key of TOTALS) sum[key] += more[key];
  for (const operation of OPERATIONS) {
    const [into, from] = [sum.latency[operation], more.latency[operation]];
    into.count += from.count;
    into.totalMs += from.totalMs;
    for (const [index, count] of from.buckets.entries()) into.buckets[index]! += count;
  }
  return sum;
}

/** Sums the connections' own counters, so that it costs the I/O path nothing. */
export class Traffic {
  private readonly open = new Map<NbdConnection, string>();
  private readonly closedByName = new Map<string, NbdCounters>();
  private readonly allClosed = noCounts();

  constructor(private readonly services: Services) {}

  /** Call it whenever a connection has opened or closed. */
  update(): void {
    const connected = new Map(
      this.services.leases.connected().map((each) => [each.connection, each.target.name]),
    );
    for (const [connection, name] of this.open) {
      if (connected.has(connection)) continue;
      addCounts(this.closedByName.get(name)!, connection.counters);
      addCounts(this.allClosed, connection.counters);
      this.open.delete(connection);
    }
    for (const [connection, name] of connected) {
      if (!this.open.has(connection)) this.open.set(connection, this.rowFor(name));
    }
  }

  /** An export appears with its first connection, and goes when it is deleted. */
  byExport(): ExportTraffic[] {
    this.forgetDeleted();
    const rows = new Map<string, ExportTraffic>();
    for (const [name, closed] of this.closedByName)
      rows.set(name, { name, connections: 0, ...addCounts(noCounts(), closed) });
    for (const [{ counters }, name] of this.open) {
      const row = rows.get(name)!;
      row.connections++;
      addCounts(row, counters);
    }
    return [...rows.values()];
  }

  /** Deleted exports included. */
  total(): NbdCounters {
    return [this.allClosed, ...[...this.open.keys()].map(({ counters }) => counters)].reduce(
      addCounts,
      noCounts(),
    );
  }

  private rowFor(name: string): string {
    if (this.closedByName.has(name)) return name;
    if (this.closedByName.size >= MAX_NAMED_EXPORTS) this.forgetDeleted();
    const row = this.closedByName.size < MAX_NAMED_EXPORTS ? name : OTHERS;
    if (!this.closedByName.has(row)) this.closedByName.set(row, noCounts());
    return row;
  }

  private forgetDeleted(): void {
    const inUse = new Set([OTHERS, ...this.open.values()]);
    for (const name of this.closedByName.keys()) {
      if (!inUse.has(name) && !this.services.namespace.find(name)) this.closedByName.delete(name);
    }
  }
}
