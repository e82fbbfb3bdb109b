import { randomUUID } from "node:crypto";
import { setMaxListeners } from "node:events";
import type { BackupRepository, MemberSelector } from "../../protocol/backup/index.js";
import type { Result } from "../../protocol/control/methods/index.js";
import { DeviceError, errorCode, RetrolunError } from "../../protocol/errors.js";
import { unlessAborted } from "../../protocol/tasks.js";
import { Table } from "../../providers/table.js";
import type { ExportKind, Target } from "../exports/namespace.js";
import { withoutPast } from "../exports/namespace.js";
import type { Services } from "../services.js";
import { AbandonableDevice } from "./abandonable-device.js";
import { openRepository } from "./open-repository.js";

const MAX_SERVED = 256;
/** Each has a cache of its own. */
const MAX_REPOSITORIES = 8;
/** How long a stop waits for the reads under way. A silent bucket would take minutes to fail them. */
const STOP_GRACE_MS = 2000;

type Served = Result<"backup.serve">;

interface OpenRepository {
  readonly opening: Promise<BackupRepository>;
  readonly closing: AbortController;
}

/** The user who asks can usually read the repository, so a bare EACCES would be a riddle. */
function explained(location: string, cause: unknown): unknown {
  if (errorCode(cause) !== "EACCES") return cause;
  const message = `the daemon (user id ${process.geteuid?.()}) may not read the repository "${location}", which is private to the user who wrote it; make the backups as the daemon's user, in a directory that it can reach`;
  return new RetrolunError("PERMISSION_DENIED", message, { cause });
}

/** Backups as read-only exports. A repository is first touched when a client asks, so it cannot hold up a start. */
export class ServedBackups implements ExportKind {
  private readonly table: Table<Served & { id: string }>;
  private readonly repositories = new Map<string, OpenRepository>();
  private isClosed = false;

  constructor(private readonly services: Services) {
    this.table = new Table(services.store, "served-backups");
    services.namespace.add(this);
    services.stopping.signal.addEventListener("abort", () =>
      setTimeout(() => this.close(), STOP_GRACE_MS).unref(),
    );
  }

  names(): Iterable<string> {
    return this.table.rows.keys();
  }

  find(name: string): Target | undefined {
    const row = this.table.rows.get(name);
    if (!row) return undefined;
    const cut = new AbortController();
    const abandon = (): void => cut.abort(new DeviceError("ESHUTDOWN", "the connection was cut"));
    return withoutPast({ name, id: `backup/${row.id}`, noun: "served backup", abandon }, async () => {
      setMaxListeners(0, cut.signal);
      const opening = this.repository(row.repository)
        .then((repository) => repository.openMember(row))
        .catch((error) => Promise.reject(explained(row.repository, error)));
      const device = new AbandonableDevice(await unlessAborted(opening, cut.signal), cut.signal);
      return { device, writable: false, description: `${row.member} in backup ${row.backup}` };
    });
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
    } catch (error) {
      throw explained(location, error);
    } finally {
      this.closeIfUnused(location);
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
    const target = this.find(name)!;
    await leases.withoutClients([name], force, () => store.commit([this.table.remove(name)]));
    await annotations.tidy([target]);
    this.closeIfUnused(row.repository);
  }

  close(): void {
    this.isClosed = true;
    for (const location of [...this.repositories.keys()]) this.closeRepository(location);
  }

  private async repository(location: string): Promise<BackupRepository> {
    if (this.isClosed) throw this.services.stopping.signal.reason;
    const known = this.repositories.get(location);
    if (known) return known.opening;
    const closing = new AbortController();
    const opening = openRepository(location, { closeOn: closing.signal }).then(([repository]) => repository);
    this.repositories.set(location, { opening, closing });
    opening.catch(() => closing.signal.aborted || this.closeRepository(location));
    return opening;
  }

  private closeIfUnused(location: string): void {
    if (!this.list().some(({ repository }) => repository === location)) this.closeRepository(location);
  }

  private closeRepository(location: string): void {
    this.repositories
      .get(location)
      ?.closing.abort(new RetrolunError("REMOTE_UNAVAILABLE", `${location} was closed`));
    this.repositories.delete(location);
  }
}
