import type { BlockDevice } from "../block-device.js";
import { RetrolunError } from "../errors.js";
import { type FileTree, type OpenFilesystemOptions, openFilesystem } from "../filesystems/index.js";
import { isPartition } from "../filesystems/open.js";
import type { ObjectStorage } from "../storage/object-storage.js";
import { findManifest, readCatalog } from "./catalog.js";
import { contentsTree } from "./contents-reader.js";
import { type CreateResult, createBackup, integrateBackup, type MemberRequest } from "./create.js";
import type { LockContext } from "./lock.js";
import { type Backup, describeBackup, findMember, type Manifest, type StoredMember } from "./manifest.js";
import { requireRepository } from "./marker.js";
import { MemberDevice } from "./member-device.js";
import { PackReader } from "./pack-reader.js";
import type { OperationOptions } from "./progress.js";
import { type PruneOptions, type PruneResult, pruneRepository } from "./prune.js";
import { type VerifyOptions, type VerifyReport, verifyRepository } from "./verify.js";

const DEFAULT_LOCK_WAIT_MS = 60_000;

export interface RepositoryOptions {
  /** Makes the repository if there is none. */
  readonly create?: boolean;
  /** How long to wait for a prune, or as a prune for everyone else. Default: a minute. */
  readonly lockWaitMs?: number;
  readonly clock?: { now(): number };
}

export interface MemberSelector {
  /** An id or a unique start of one. Without it, the newest backup that has the member. */
  readonly backup?: string;
  /** May be left out if there is only one to choose. */
  readonly member?: string;
}

/** Holds nothing open, so there is nothing to close. */
export class BackupRepository {
  /** Shared by all open members, so memory does not grow with their number. */
  private readonly reader: PackReader;

  private constructor(private readonly context: LockContext) {
    this.reader = new PackReader(context.storage);
  }

  static async open(storage: ObjectStorage, options: RepositoryOptions = {}): Promise<BackupRepository> {
    await requireRepository(storage, options.create ?? false);
    const { lockWaitMs = DEFAULT_LOCK_WAIT_MS, clock = Date } = options;
    return new BackupRepository({ storage, lockWaitMs, now: () => clock.now() });
  }

  /** Oldest first, and the ids of those whose manifests cannot be read. */
  async list(): Promise<{ backups: Backup[]; unreadable: string[] }> {
    const { manifests, unreadable } = await readCatalog(this.context.storage);
    return { backups: manifests.map(describeBackup), unreadable };
  }

  async find(selector: MemberSelector = {}): Promise<Backup> {
    return describeBackup(await this.findManifest(selector));
  }

  /** The members appear together or not at all. */
  create(members: readonly MemberRequest[], options: OperationOptions = {}): Promise<CreateResult> {
    return createBackup(this.context, members, options);
  }

  /** Read-only. It takes no lock, and goes on working while other backups are pruned. */
  async openMember(selector: MemberSelector = {}): Promise<BlockDevice> {
    return new MemberDevice(this.reader, await this.findMember(selector));
  }

  /** From the member's table of contents if it has one for that partition, else from its filesystem. */
  async openFiles(selector: MemberSelector = {}, options: OpenFilesystemOptions = {}): Promise<FileTree> {
    const member = await this.findMember(selector);
    const device = new MemberDevice(this.reader, member);
    const { contents } = member;
    const { partition } = options;
    const covered =
      partition === undefined || (contents?.partition && isPartition(contents.partition, partition));
    if (!contents || !covered) return openFilesystem(device, options);
    return contentsTree(contents, new MemberDevice(this.reader, contents), device);
  }

  /** Merges appended old blocks into their members. The id stays; the next prune frees what they replace. */
  integrate(backup: string, options: OperationOptions = {}): Promise<Backup> {
    return integrateBackup(this.context, backup, options);
  }

  /** Damage is reported, not thrown. */
  verify(options: VerifyOptions = {}): Promise<VerifyReport> {
    return verifyRepository(this.context, options);
  }

  /** Also removes what interrupted operations left behind. */
  prune(options: PruneOptions = {}): Promise<PruneResult> {
    return pruneRepository(this.context, options);
  }

  private async findMember(selector: MemberSelector): Promise<StoredMember> {
    return findMember(await this.findManifest(selector), selector.member);
  }

  private async findManifest({ backup, member }: MemberSelector): Promise<Manifest> {
    const catalog = await readCatalog(this.context.storage);
    if (backup !== undefined) return findManifest(catalog, backup);
    const namesOf = ({ members }: Manifest): string[] => members.map(({ name }) => name);
    const newest = catalog.manifests.findLast(
      (held) => member === undefined || namesOf(held).includes(member),
    );
    // Quietly taking an older backup would restore the wrong day. Ids begin with the time.
    const lost = catalog.unreadable.find((id) => !newest || id.slice(0, 16) >= newest.id.slice(0, 16));
    if (lost) {
      throw new RetrolunError(
        "BACKUP_DAMAGED",
        `backup ${lost} cannot be read and may be the newest; choose one by id`,
      );
    }
    if (!newest) {
      const what = member === undefined ? "is empty" : `has no backup of "${member}"`;
      throw new RetrolunError("BACKUP_NOT_FOUND", `the repository ${what}; check its path, and list it`);
    }
    const names = [...new Set(catalog.manifests.flatMap(namesOf))];
    if (member === undefined && names.length > newest.members.length) {
      throw new RetrolunError(
        "MEMBER_NEEDED",
        `the repository holds several LUNs; choose one of: ${names.join(", ")}`,
      );
    }
    return newest;
  }
}
