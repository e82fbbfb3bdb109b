import { randomUUID } from "node:crypto";
import type { BackupRepository, MemberSelector, ObjectStorage } from "../../protocol/backup/index.js";
import type { Result } from "../../protocol/control/methods/index.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { Content, ExportKind, Target } from "../exports/namespace.js";
import type { Services } from "../services.js";
import { Table } from "../table.js";
import { openRepository } from "./open-repository.js";

const MAX_SERVED = 256;
/** Each has a cache of its own. */
const MAX_REPOSITORIES = 8;

type Served = Result<"backup.serve">;

/** Backups as read-only exports. A repository is first touched when a client asks, so it cannot hold up a start. */
export class ServedBackups implements ExportKind {
  private readonly table: Table<Served & { id: string }>;
  private readonly repositories = new Map<string, Promise<[BackupRepository, ObjectStorage]>>();

  constructor(private readonly services: Services) {
    this.table = new Table(services.store, "served-backups");
    services.namespace.add(this);
  }

  names(): Iterable<string> {
    return this.table.rows.keys();
  }

  find(name: string): Target | undefined {
    const row = this.table.rows.get(name);
    if (!row) return undefined;
    return {
      name,
      id: `backup/${row.id}`,
      noun: "served backup",
      snapshotNames: () => [],
      snapshotId: () => undefined,
      open: async ({ kind }): Promise<Content> => {
        if (kind !== "now")
          throw new RetrolunError("WRONG_KIND", `served backup "${name}" has no history; leave out the "@"`);
        const device = await (await this.repository(row.repository)).openMember(row);
        return { device, writable: false, description: `${row.member} in backup ${row.backup}` };
      },
    };
  }

  list(): Served[] {
    return [...this.table.rows.values()].map(({ id: _id, ...served }) => served);
  }

  async serve(name: string, location: string, selector: MemberSelector): Promise<Served> {
    const { store, turns, namespace } = this.services;
    try {
      const repository = await this.repository(location);
      const { id: backup, members } = await repository.find(selector);
      const { sizeBytes } = await repository.openMember({ ...selector, backup });
      const member = selector.member ?? members[0]!.name;
      const served = { name, repository: location, backup, member, size: sizeBytes };
      await turns.run(() => {
        namespace.requireFree(name);
        const locations = new Set([location, ...this.list().map((each) => each.repository)]);
        if (this.table.rows.size >= MAX_SERVED || locations.size > MAX_REPOSITORIES) {
          const message = `a daemon serves at most ${MAX_SERVED} backups from ${MAX_REPOSITORIES} repositories; unserve some`;
          throw new RetrolunError("LIMIT_EXCEEDED", message);
        }
        return store.commit([this.table.put(name, { ...served, id: randomUUID() })]);
      });
      return served;
    } finally {
      await this.closeIfUnused(location);
    }
  }

  /** Call it within a turn. */
  async unserve(name: string, force: boolean): Promise<void> {
    const { store, leases, annotations } = this.services;
    const row = this.table.rows.get(name);
    if (!row) {
      const message = `no backup is served as "${name}"; see "retrolun backup served"`;
      throw new RetrolunError("BACKUP_NOT_FOUND", message);
    }
    await leases.withoutClients([name], force, () => store.commit([this.table.remove(name)]));
    await annotations.tidy();
    await this.closeIfUnused(row.repository);
  }

  async close(): Promise<void> {
    for (const location of [...this.repositories.keys()]) await this.closeRepository(location);
  }

  private async repository(location: string): Promise<BackupRepository> {
    const opening = this.repositories.get(location) ?? openRepository(location);
    this.repositories.set(location, opening);
    opening.catch(() => this.repositories.delete(location));
    return (await opening)[0];
  }

  private async closeIfUnused(location: string): Promise<void> {
    if (!this.list().some(({ repository }) => repository === location)) await this.closeRepository(location);
  }

  private async closeRepository(location: string): Promise<void> {
    const opening = this.repositories.get(location);
    this.repositories.delete(location);
    (await opening?.catch(() => undefined))?.[1].close?.();
  }
}
