import type { Part } from "../part.js";
import type { Services } from "../services.js";
import { Descriptors } from "./descriptors.js";
import { FileLister } from "./file-lister.js";
import { OwnSnapshots } from "./own-snapshots.js";
import { ServedBackups } from "./served-backups.js";
import { Sources } from "./sources.js";
import { Staging } from "./staging.js";

/** The daemon's side of backups, images and descriptors. The commands move the data, over NBD. */
export class Transfers implements Part {
  readonly sources: Sources;
  readonly staging: Staging;
  readonly files: FileLister;
  readonly backups: ServedBackups;
  readonly descriptors: Descriptors;
  private readonly snapshots: OwnSnapshots;

  constructor(private readonly services: Services) {
    this.snapshots = new OwnSnapshots(services);
    this.sources = new Sources(services, this.snapshots);
    this.staging = new Staging(services);
    this.files = new FileLister(services);
    this.backups = new ServedBackups(services);
    this.descriptors = new Descriptors(services);
  }

  /** Not at `load`: the sweep needs every kind of export in the namespace. */
  async listen(): Promise<void> {
    if (this.services.store.readOnly) return;
    await this.snapshots.sweep();
  }

  async load(): Promise<void> {
    if (this.services.store.readOnly) return;
    await this.staging.sweep();
    await this.descriptors.start();
  }

  async close(): Promise<void> {
    this.backups.close();
  }
}
