import { resolve } from "node:path";
import { socketPath } from "../../protocol/control/location.js";
import type { Result } from "../../protocol/control/methods/index.js";
import { errorMessage, RetrolunError } from "../../protocol/errors.js";
import { formatNbdUri, parseNbdUri } from "../../protocol/nbd/index.js";
import { Turns } from "../../protocol/tasks.js";
import type { Change } from "../../providers/journal/index.js";
import type { Annotation } from "../exports/annotations.js";
import type { Subject } from "../exports/namespace.js";
import { journalLun } from "../history/points.js";
import type { Services } from "../services.js";
import { DescriptorDirectory } from "./descriptor-directory.js";
import { followLayers, type Layer, type LunState } from "./layers.js";

interface Settings {
  readonly directory: string;
  readonly server?: string;
}

interface Follower extends Settings {
  readonly subject: Subject;
  readonly files: DescriptorDirectory;
  readonly turns: Turns;
  layers?: Layer[];
  problem?: string;
}

function lunOf(change: Change): string | undefined {
  if (change.kind === "snapshot" || change.kind === "deleteSnapshot") return change.lun;
  if (change.kind === "revert") return change.source.lun;
  return change.kind === "deleteLun" ? change.name : undefined;
}

function followerOf(subject: Subject, settings: Settings): Follower {
  return { ...settings, subject, files: new DescriptorDirectory(settings.directory), turns: new Turns() };
}

/** Keeps each LUN's directory of descriptors in step with its snapshots. */
export class Descriptors {
  private readonly stored: Annotation<Settings>;
  private readonly followers = new Map<string, Follower>();

  constructor(private readonly services: Services) {
    this.stored = services.annotations.table("descriptors");
  }

  /** Repairs what a crash left out of date, and follows from then on. */
  async start(): Promise<void> {
    this.services.store.onCommit((changes) => this.follow(changes));
    for (const { subject, value } of this.stored.rows()) {
      const follower = followerOf(subject, value);
      this.followers.set(subject.name, follower);
      await this.refresh(follower);
    }
  }

  list(): Result<"descriptor.create">[] {
    return [...this.followers].map(([name, { directory, problem }]) => ({ name, directory, problem }));
  }

  async create(name: string, given: Settings): Promise<Result<"descriptor.create">> {
    const { store, namespace } = this.services;
    journalLun(this.services, name);
    const directory = resolve(given.directory);
    const clash = this.list().find((each) => (each.name === name) !== (each.directory === directory));
    if (clash) {
      const message = `${clash.directory} has the descriptors of "${clash.name}"; first run "retrolun descriptor delete ${clash.name}"`;
      throw new RetrolunError("DESCRIPTORS_EXIST", message);
    }
    if (given.server !== undefined) parseNbdUri(given.server);
    const settings = { ...given, directory };
    const follower = followerOf(namespace.get(name), settings);
    await follower.files.requireUnused();
    await store.commit([this.stored.put(follower.subject, settings)]);
    const earlier = this.followers.get(name);
    await earlier?.turns.settled();
    this.followers.set(name, follower);
    await this.refresh(follower);
    if (follower.problem === undefined) return { name, directory };
    if (!earlier) await this.forget(follower);
    throw new RetrolunError("CANNOT_WRITE", `cannot write descriptors to ${directory}: ${follower.problem}`);
  }

  async delete(name: string): Promise<void> {
    const follower = this.followers.get(name);
    if (!follower) {
      const message = `"${name}" has no descriptors; see "retrolun descriptor list"`;
      throw new RetrolunError("DESCRIPTORS_NOT_FOUND", message);
    }
    await this.forget(follower);
    await follower.turns.run(() => follower.files.remove());
  }

  private async forget({ subject }: Follower): Promise<void> {
    await this.services.store.commit([this.stored.remove(subject)]);
    this.followers.delete(subject.name);
  }

  private async follow(changes: readonly Change[]): Promise<void> {
    const followers = [...new Set(changes.map(lunOf))].flatMap(
      (name) => this.followers.get(name ?? "") ?? [],
    );
    const reverts = changes.flatMap((change) => (change.kind === "revert" ? [change.source] : []));
    await Promise.all(
      followers.map((each) => this.refresh(each, reverts.find(({ lun }) => lun === each.subject.name)?.seq)),
    );
  }

  /** The snapshot is made whatever becomes of the files, so a failure is noted, and mended by the next change. */
  private async refresh(follower: Follower, revertedToSeq?: number): Promise<void> {
    const { store, namespace, log } = this.services;
    const { name, id } = follower.subject;
    const target = namespace.find(name);
    const state = { snapshots: store.snapshots(name), live: !target?.deleted, revertedToSeq };
    if (target?.id !== id) this.followers.delete(name);
    try {
      await follower.turns.run(() =>
        target?.id === id ? this.write(follower, state) : follower.files.remove(),
      );
      follower.problem = undefined;
    } catch (error) {
      follower.problem = errorMessage(error);
      log.error(`the descriptors of "${name}" are out of date: ${follower.problem}`);
    }
  }

  private async write(follower: Follower, state: LunState): Promise<void> {
    const { subject, server, files } = follower;
    const address = server ? parseNbdUri(server) : { path: socketPath(this.services.settings.data, "nbd") };
    follower.layers = followLayers(follower.layers ?? (await files.read()), state);
    await files.write(
      follower.layers.map((layer) => {
        const exportName = layer.snapshot ? `${subject.name}@${layer.snapshot.name}` : subject.name;
        return { ...layer, uri: formatNbdUri({ ...address, exportName }) };
      }),
    );
  }
}
