import type { WriterKind, WriterMeans } from "../../protocol/control/methods/writer.js";
import { errorMessage, RetrolunError } from "../../protocol/errors.js";
import type { Change } from "../../providers/journal/index.js";
import { Table } from "../../providers/table.js";
import { withDeadline } from "../deadline.js";
import type { Part } from "../part.js";
import type { Services } from "../services.js";
import { ApplicationWriter } from "./application.js";
import { commandWriter } from "./command.js";
import { postgresWriter, sqliteWriter } from "./databases.js";
import { fsfreezeWriter } from "./fsfreeze.js";
import { guestAgentWriter } from "./guest-agent.js";
import type { Writer } from "./writer.js";

export const THAW_MS = 60_000;
const MAX_WRITERS = 256;
/** Whatever writes to a filesystem must be frozen before it, and thawed after it. */
const FREEZE_ORDER: readonly WriterKind[] = [
  "application",
  "postgres",
  "sqlite",
  "command",
  "guest-agent",
  "fsfreeze",
];

export interface Registration {
  readonly name: string;
  /** LUNs and volumes. */
  readonly targets: readonly string[];
  readonly timeoutMs: number;
  /** An application has none: it is told over its control connection. */
  readonly means?: WriterMeans;
}

export interface Participant extends Registration {
  readonly writer: Writer;
}

interface OwedThaws {
  readonly snapshots: readonly string[];
  readonly writers: readonly { readonly name: string; readonly means: WriterMeans }[];
}

export function kindOf({ means }: Registration): WriterKind {
  return means?.kind ?? "application";
}

/** The writers that a daemon knows: stored ones, and applications for as long as they are connected. */
export class Writers implements Part {
  readonly applications = new Map<string, Registration & { readonly writer: ApplicationWriter }>();
  private readonly stored: Table<Registration>;
  private readonly owed: Table<OwedThaws>;

  constructor(private readonly services: Services) {
    this.stored = new Table(services.store, "writers");
    this.owed = new Table(services.store, "writers.frozen");
  }

  /** Thaws what a crash left frozen. Not sooner, since a thaw may write to a LUN or call the daemon. */
  ready(): void {
    const { store, coordinator, log } = this.services;
    if (store.readOnly) return;
    for (const [setId, owed] of [...this.owed.rows]) {
      coordinator.freezes
        .run(() => this.thawOwed(setId, owed))
        .catch((error) => log.error(errorMessage(error)));
    }
  }

  all(): Registration[] {
    const rank = (registration: Registration): number => FREEZE_ORDER.indexOf(kindOf(registration));
    return [...this.applications.values(), ...this.stored.rows.values()].sort(
      (one, other) => rank(one) - rank(other) || (one.name < other.name ? -1 : 1),
    );
  }

  /** Those that have bytes in one of these LUNs or volumes, in the order of freezing. */
  involved(names: readonly string[]): Participant[] {
    const { volumes } = this.services;
    return this.all()
      .filter(({ targets }) =>
        targets.some((target) => names.some((name) => volumes.shareBytes(target, name))),
      )
      .map((each) => ({
        ...each,
        writer: each.means ? this.make(each.means) : this.applications.get(each.name)!.writer,
      }));
  }

  add(registration: Registration): Change {
    this.check(registration);
    return this.stored.put(registration.name, registration);
  }

  remove(name: string): Change {
    if (this.stored.rows.has(name)) return this.stored.remove(name);
    const message = this.applications.has(name)
      ? `writer "${name}" is an application; it goes when its control connection ends`
      : `there is no writer "${name}"; see "retrolun writer list"`;
    throw new RetrolunError("WRITER_NOT_FOUND", message);
  }

  /** Without its target, a stored writer would silently be left out of the sets that it belongs in. */
  requireNoneFor(target: string): void {
    const user = [...this.stored.rows.values()].find(({ targets }) => targets.includes(target));
    if (!user) return;
    const message = `writer "${user.name}" is for "${target}"; first run "retrolun writer delete ${user.name}"`;
    throw new RetrolunError("WRITER_EXISTS", message);
  }

  /** Returns the function that ends the registration. */
  register(registration: Registration, notify: (method: string, params: object) => void): () => void {
    this.check(registration);
    const writer = new ApplicationWriter(registration.name, notify);
    this.applications.set(registration.name, { ...registration, writer });
    return () => {
      this.applications.delete(registration.name);
      writer.disconnect();
    };
  }

  /** Durably notes whom the next start must thaw. An application thaws itself when the daemon goes. */
  async owe(
    setId: string,
    snapshots: readonly string[],
    participants: readonly Participant[],
  ): Promise<void> {
    const writers = participants.flatMap(({ name, means }) => (means ? [{ name, means }] : []));
    if (writers.length > 0) await this.services.store.commit([this.owed.put(setId, { snapshots, writers })]);
    else if (this.owed.rows.has(setId)) await this.services.store.commit([this.owed.remove(setId)]);
  }

  private async thawOwed(setId: string, { snapshots, writers }: OwedThaws): Promise<void> {
    const { log } = this.services;
    for (const { name, means } of writers.toReversed()) {
      await withDeadline(THAW_MS, (signal) => this.make(means).thaw({ setId, snapshots, signal })).then(
        () => log.warn(`thawed writer "${name}", which the unfinished set ${setId} may have left frozen`),
        (error) =>
          log.error(`cannot thaw writer "${name}" (${errorMessage(error)}); check that it is not frozen`),
      );
    }
    await this.owe(setId, snapshots, []);
  }

  private check({ name, targets }: Registration): void {
    const { luns, volumes } = this.services;
    for (const target of targets) if (!volumes.volume(target)) luns.get(target);
    if (this.stored.rows.has(name) || this.applications.has(name))
      throw new RetrolunError("WRITER_EXISTS", `writer "${name}" already exists; choose another name`);
    if (this.stored.rows.size + this.applications.size >= MAX_WRITERS)
      throw new RetrolunError("LIMIT_EXCEEDED", `a daemon has at most ${MAX_WRITERS} writers; delete some`);
  }

  private make(means: WriterMeans): Writer {
    const { settings, attachments } = this.services;
    switch (means.kind) {
      case "command":
        return commandWriter(means, settings.data);
      case "fsfreeze": {
        const files = attachments.list().filter(({ kind }) => kind === "file");
        const mirrors = attachments.list().flatMap((lun) => lun.mirrors);
        return fsfreezeWriter(means.path, [settings.data, ...[...files, ...mirrors].map(({ path }) => path)]);
      }
      case "sqlite":
        return sqliteWriter(means.path);
      case "postgres":
        return postgresWriter(means.connection);
      case "guest-agent":
        return guestAgentWriter(means.path, means.mountpoints);
    }
  }
}
