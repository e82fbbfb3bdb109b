import { randomBytes } from "node:crypto";
import { errorMessage } from "../../protocol/errors.js";
import { Table } from "../../providers/table.js";
import { Session } from "../control/session.js";
import type { Services } from "../services.js";

/**
 * The snapshots that transfers take. Each is noted before it exists, so that no crash can leave one behind.
 * They go through the public methods, which run writers and know every kind of export: take no turn around these calls.
 */
export class OwnSnapshots {
  /** By `db@name`. A kept one has the value "base". */
  private readonly table: Table<"temporary" | "base">;

  constructor(private readonly services: Services) {
    this.table = new Table(services.store, "transfers.snapshots");
  }

  /** Removes what a crash left. */
  async sweep(): Promise<void> {
    for (const [snapshot, state] of [...this.table.rows]) {
      if (state === "temporary" || !this.services.namespace.findSubject(snapshot))
        await this.remove(snapshot);
    }
  }

  /** One set, of the exports as they are or as of the points in `from`. Resolves to the snapshots' name. */
  async take(
    targets: readonly string[],
    stem: string,
    how: { from: string[]; provider?: string },
  ): Promise<string> {
    const name = `${stem}-${randomBytes(4).toString("hex")}`;
    const snapshots = targets.map((target) => `${target}@${name}`);
    await this.services.store.commit(snapshots.map((snapshot) => this.table.put(snapshot, "temporary")));
    try {
      await this.call("snapshot.create", { snapshots, ...how });
    } catch (error) {
      for (const snapshot of snapshots) await this.remove(snapshot);
      throw error;
    }
    return name;
  }

  /** Keeps it in place of the earlier ones with its stem. */
  async keep(snapshot: string): Promise<void> {
    if (this.table.rows.get(snapshot) !== "temporary") return;
    const stem = snapshot.slice(0, snapshot.lastIndexOf("-") + 1);
    const earlier = [...this.table.rows].filter(([key, state]) => state === "base" && key.startsWith(stem));
    await this.services.store.commit([
      this.table.put(snapshot, "base"),
      ...earlier.map(([key]) => this.table.put(key, "temporary")),
    ]);
    for (const [key] of earlier) await this.remove(key);
  }

  async release(snapshot: string): Promise<void> {
    if (this.table.rows.get(snapshot) === "temporary") await this.remove(snapshot);
  }

  private async remove(snapshot: string): Promise<void> {
    const { namespace, store, log } = this.services;
    try {
      if (namespace.findSubject(snapshot)) await this.call("snapshot.delete", { snapshot });
      await store.commit([this.table.remove(snapshot)]);
    } catch (error) {
      log.warn(`snapshot "${snapshot}" stays until the next start: ${errorMessage(error)}`);
    }
  }

  private call(method: string, params: object): Promise<unknown> {
    return new Session(this.services, { name: "transfer" }).call(method, params);
  }
}
