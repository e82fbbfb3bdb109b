import { formatSize } from "../../protocol/control/values.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { Change, WhenFull } from "../../providers/journal/index.js";
import { Table } from "../../providers/table.js";
import { LOCAL } from "../access/hosts.js";
import type { Annotation, IndexedAnnotation } from "../exports/annotations.js";
import type { Subject } from "../exports/namespace.js";
import type { Services } from "../services.js";
import { lunsOf } from "../volumes/layout.js";
import { type Limits, Throttle } from "./throttle.js";

const MAX_CONTAINERS = 10_000;

export interface Container extends Limits {
  /** 0 for none. */
  readonly quota: number;
  /** Absent if any host is allowed. */
  readonly hosts?: readonly string[];
  readonly keep?: number;
  readonly whenFull?: WhenFull;
}

/** Containers, and which LUNs are in them. A quota counts sizes, so that no write ever fails because of it. */
export class Tenants {
  readonly containers: Table<Container>;
  readonly memberships: IndexedAnnotation;
  readonly ownLimits: Annotation<Limits>;
  readonly labels: Annotation<Readonly<Record<string, string>>>;
  private readonly throttles = new Map<string, Throttle>();

  constructor(private readonly services: Services) {
    this.containers = new Table(services.store, "containers");
    this.memberships = services.annotations.indexedTable("memberships");
    this.ownLimits = services.annotations.table("limits");
    this.labels = services.annotations.table("labels");
  }

  get(name: string): Container {
    const container = this.containers.rows.get(name);
    if (container) return container;
    throw new RetrolunError(
      "CONTAINER_NOT_FOUND",
      `there is no container "${name}"; see "retrolun container list"`,
    );
  }

  requireFree(name: string): void {
    if (this.containers.rows.has(name)) {
      throw new RetrolunError("CONTAINER_EXISTS", `container "${name}" already exists; choose another name`);
    }
    if (this.containers.rows.size >= MAX_CONTAINERS) {
      throw new RetrolunError(
        "LIMIT_EXCEEDED",
        `a daemon has at most ${MAX_CONTAINERS} containers; delete some`,
      );
    }
  }

  containerOf(lun: string): string | undefined {
    const target = this.memberships.size > 0 ? this.services.namespace.find(lun) : undefined;
    return target && this.memberships.get(target);
  }

  /** Deleted LUNs that snapshots keep are still members. */
  members(container: string): string[] {
    return this.memberships
      .subjectsWith(container)
      .filter(({ name, id }) => this.services.namespace.find(name)?.id === id)
      .map(({ name }) => name);
  }

  sizeOf(lun: string): number {
    const { luns } = this.services;
    return luns.isLive(lun) ? luns.valve(lun).sizeBytes : 0;
  }

  /** Throws if giving these LUNs these sizes would take a container further over its quota. */
  requireRoom(sizes: ReadonlyMap<string, number>, joining?: string): void {
    const containerOf = (lun: string): string | undefined => joining ?? this.containerOf(lun);
    for (const name of new Set([...sizes.keys()].flatMap((lun) => containerOf(lun) ?? []))) {
      const { quota } = this.get(name);
      const before = quota > 0 ? this.members(name) : [];
      const after = new Set([...before, ...[...sizes.keys()].filter((lun) => containerOf(lun) === name)]);
      const beforeBytes = before.reduce((sum, lun) => sum + this.sizeOf(lun), 0);
      const afterBytes = [...after].reduce((sum, lun) => sum + (sizes.get(lun) ?? this.sizeOf(lun)), 0);
      if (quota === 0 || afterBytes <= Math.max(quota, beforeBytes)) continue;
      const message = `container "${name}" would hold ${formatSize(afterBytes)}, and its quota is ${formatSize(quota)}; raise it with "retrolun container set"`;
      throw new RetrolunError("QUOTA_EXCEEDED", message);
    }
  }

  /** The first container that keeps the host from the export: its own, or that of a LUN under or behind it. */
  barring(subject: Subject, host: string): string | undefined {
    if (host === LOCAL || this.containers.rows.size === 0) return undefined;
    const { name } = subject.parent ?? subject;
    return lunsOf(this.services.volumes.layoutOf(name))
      .flatMap((lun) => this.containerOf(lun) ?? this.services.virtuals.containerOfImage(lun) ?? [])
      .find((container) => this.containers.rows.get(container)?.hosts?.includes(host) === false);
  }

  /** So that a later host of that name is not allowed in. */
  forgetHost(host: string): Change[] {
    return [...this.containers.rows]
      .filter(([, { hosts }]) => hosts?.includes(host))
      .map(([name, row]) =>
        this.containers.put(name, { ...row, hosts: row.hosts!.filter((each) => each !== host) }),
      );
  }

  limitsOf(target: Subject): Limits {
    const container = this.containers.rows.get(this.memberships.get(target) ?? "");
    const { iops = 0, bandwidth = 0 } = this.ownLimits.get(target) ?? container ?? {};
    return { iops, bandwidth };
  }

  /** Shared by all connections to the export and its points. */
  throttleOf(target: Subject): Throttle {
    const throttle = this.throttles.get(target.id) ?? new Throttle();
    throttle.setLimits(this.limitsOf(target));
    this.throttles.set(target.id, throttle);
    return throttle;
  }

  /** Gives open connections the limits that hold now, and forgets the throttles that none has. */
  applyLimits(): void {
    const open = new Map([...this.services.leases.all].map(({ target }) => [target.id, target]));
    for (const id of this.throttles.keys()) if (!open.has(id)) this.throttles.delete(id);
    for (const target of open.values()) this.throttleOf(target);
  }
}
