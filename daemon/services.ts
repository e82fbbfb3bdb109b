import type { X509Certificate } from "node:crypto";
import { Turns } from "../protocol/tasks.js";
import type { Store } from "../providers/journal/index.js";
import type { Attachments } from "../providers/raw/index.js";
import { Hosts } from "./access/hosts.js";
import { Marks } from "./access/marks.js";
import { Masks } from "./access/masks.js";
import { Policy } from "./access/policy.js";
import { WebConsole } from "./console/web-console.js";
import { Annotations } from "./exports/annotations.js";
import { AttachedLuns } from "./exports/attached-luns.js";
import { JournalLuns } from "./exports/journal-luns.js";
import { Leases } from "./exports/leases.js";
import { Namespace } from "./exports/namespace.js";
import { Scheduler } from "./history/scheduler.js";
import { Versions } from "./history/versions.js";
import type { Logger } from "./log.js";
import { Luns } from "./luns/luns.js";
import { Operations } from "./operations/operations.js";
import type { Part } from "./part.js";
import { Dependencies } from "./restore/dependencies.js";
import { VirtualLus } from "./restore/virtual-lus.js";
import { SetCatalog } from "./sets/catalog.js";
import { Coordinator } from "./sets/coordinator.js";
import { withSetSnapshots } from "./sets/snapshots.js";
import type { DaemonSettings } from "./settings.js";
import type { TcpAddress } from "./tcp.js";
import { Tenants } from "./tenants/tenants.js";
import { Transfers } from "./transfer/transfers.js";
import { Imports } from "./transport/imports.js";
import { TransportListener } from "./transport/listener.js";
import { Volumes } from "./volumes/volumes.js";
import { Writers } from "./writers/writers.js";

/** The parts of a daemon that handlers work with. A new feature adds its part here. */
export class Services {
  readonly startedTime = Date.now();
  /** The TCP listeners, with the ports that they got. */
  readonly listening: TcpAddress[] = [];
  /** The one that the listeners show now, if TLS is on. */
  certificate: X509Certificate | undefined;
  /** Changes that check before they commit take turns here. */
  readonly turns = new Turns();
  /** Aborted when the daemon begins to stop. Long tasks end on it. */
  readonly stopping = new AbortController();
  readonly namespace = new Namespace();
  readonly annotations: Annotations;
  readonly hosts: Hosts;
  readonly marks: Marks;
  readonly masks: Masks;
  readonly tenants: Tenants;
  readonly policy: Policy;
  readonly leases: Leases;
  readonly versions: Versions;
  readonly scheduler: Scheduler;
  readonly virtuals: VirtualLus;
  readonly dependencies: Dependencies;
  readonly luns = new Luns(this);
  readonly volumes: Volumes;
  readonly sets: SetCatalog;
  readonly coordinator = new Coordinator(this);
  readonly writers: Writers;
  readonly imports: Imports;
  readonly transportListener = new TransportListener(this);
  readonly transfers: Transfers;
  readonly operations: Operations;
  /** Started in this order, and closed in the opposite one. */
  readonly parts: readonly Part[];

  constructor(
    readonly settings: DaemonSettings,
    readonly store: Store,
    readonly log: Logger,
  ) {
    this.annotations = new Annotations(store, this.namespace);
    this.hosts = new Hosts(store);
    this.marks = new Marks(this.annotations);
    this.masks = new Masks(this.annotations);
    this.tenants = new Tenants(this);
    this.policy = new Policy(this.marks, this.masks, this.tenants);
    this.leases = new Leases(this.hosts, this.policy, () => {
      this.volumes.applyMarks();
      this.tenants.applyLimits();
    });
    this.versions = new Versions(store, this.annotations);
    this.scheduler = new Scheduler(this);
    this.virtuals = new VirtualLus(store, (lun) => this.tenants.containerOf(lun));
    this.dependencies = new Dependencies(store);
    this.volumes = new Volumes(this);
    this.sets = new SetCatalog(store);
    this.writers = new Writers(this);
    for (const kind of [new JournalLuns(store, this.luns), new AttachedLuns(this.luns), this.volumes]) {
      this.namespace.add(withSetSnapshots(kind, this));
    }
    this.imports = new Imports(this);
    this.namespace.add(this.imports);
    this.namespace.add(this.virtuals);
    this.transfers = new Transfers(this);
    this.operations = new Operations(this);
    this.parts = [
      this.luns,
      this.volumes,
      this.coordinator,
      this.writers,
      this.transfers,
      this.operations,
      new WebConsole(this),
    ];
  }

  /** There once the parts have begun to load. */
  get attachments(): Attachments {
    return this.luns.attachments;
  }
}
