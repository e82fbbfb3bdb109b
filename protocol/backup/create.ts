import { randomBytes } from "node:crypto";
import type { BlockDevice } from "../block-device.js";
import { RetrolunError } from "../errors.js";
import type { ObjectStorage } from "../storage/object-storage.js";
import {
  type Catalog,
  commitManifest,
  findManifest,
  readCatalog,
  removeManifest,
  stageManifest,
  stemOf,
} from "./catalog.js";
import { type ChangedRanges, changesSince, deviceRanges } from "./changes.js";
import { BLOCK_BYTES } from "./chunk.js";
import { type ContentsRequest, writeContents } from "./contents-writer.js";
import { type Lock, type LockContext, withLock } from "./lock.js";
import {
  type Backup,
  describeBackup,
  findMember,
  MAX_MEMBERS,
  type Manifest,
  memberDescriptionSchema,
  type StoredMember,
} from "./manifest.js";
import { editMap } from "./map.js";
import { type MapRoot, type Run, zeroRun } from "./map-node.js";
import { MemberDevice } from "./member-device.js";
import { MemberWriter, type OldBlocks } from "./member-writer.js";
import { checkpoint, type OperationOptions } from "./progress.js";

export interface MemberRequest {
  readonly name: string;
  /** Kept with the member, to find it again. Up to 64 entries. */
  readonly source: Readonly<Record<string, string>>;
  readonly device: BlockDevice;
  /** The moment that the device shows. Default: now. */
  readonly timeMs?: number;
  /** Makes it incremental. The changes since that member ascend, and may reach to the larger of both sizes. */
  readonly base?: { readonly backup: string; readonly member: string; readonly changes: ChangedRanges };
  /** For a device that changes while it is read. Called when all of it has been; the blocks may come in any order. */
  readonly oldBlocks?: () => AsyncIterable<OldBlocks>;
  /** Leaves the old blocks as a layer of their own, for `integrate`. */
  readonly appended?: boolean;
  /** Stores a table of contents. If the filesystem cannot be read, the backup is made without and a warning says so. */
  readonly contents?: ContentsRequest;
}

export interface CreateResult {
  readonly backup: Backup;
  readonly warnings: readonly string[];
}

type Description = Pick<StoredMember, "name" | "source" | "sizeBytes" | "time">;

function describeRequests(requests: readonly MemberRequest[], nowMs: number): Description[] {
  const invalid = (cause: string): Error => new RetrolunError("INVALID_BACKUP", `cannot back up: ${cause}`);
  if (requests.length < 1 || requests.length > MAX_MEMBERS) throw invalid(`name 1 to ${MAX_MEMBERS} members`);
  if (new Set(requests.map(({ name }) => name)).size < requests.length)
    throw invalid("name each member once");
  return requests.map(({ name, source, device, timeMs }) => {
    const time = new Date(timeMs ?? nowMs).toJSON();
    const { data, error } = memberDescriptionSchema.safeParse({
      name,
      source,
      sizeBytes: device.sizeBytes,
      time,
    });
    if (error) throw invalid(`a member's ${String(error.issues[0]!.path[0])}: ${error.issues[0]!.message}`);
    return data;
  });
}

async function copyBulk(
  writer: MemberWriter,
  { name, device, base }: MemberRequest,
  parent: StoredMember | undefined,
  options: OperationOptions,
): Promise<MapRoot> {
  const report = (done: number): void =>
    checkpoint(options, { phase: "copy", member: name, done, total: device.sizeBytes });
  async function* edits(): AsyncGenerator<Run> {
    const ranges =
      base && parent ? changesSince(device, parent.sizeBytes, base.changes) : deviceRanges(device, 0);
    yield* writer.copy(device, ranges, report);
    const end = Math.ceil(device.sizeBytes / BLOCK_BYTES);
    const parentEnd = Math.ceil((parent?.sizeBytes ?? 0) / BLOCK_BYTES);
    if (parentEnd > end) yield zeroRun(end, parentEnd);
  }
  report(0);
  const map = await editMap(writer, parent ? await writer.integrate(parent) : null, edits());
  report(device.sizeBytes);
  return map;
}

async function writeMember(
  writer: MemberWriter,
  request: MemberRequest,
  description: Description,
  catalog: Catalog,
  options: OperationOptions & { warn(warning: string): void },
): Promise<StoredMember> {
  const { name, sizeBytes } = description;
  const [readBefore, storedBefore] = [writer.readBytes, writer.storedBytes];
  const parentBackup = request.base && findManifest(catalog, request.base.backup);
  const parent = parentBackup && findMember(parentBackup, request.base?.member);
  const map = await copyBulk(writer, request, parent, options);
  const member: StoredMember = {
    ...description,
    parent: parentBackup?.id,
    readBytes: 0,
    storedBytes: 0,
    map,
  };
  if (request.oldBlocks) {
    const report = (done: number): void => checkpoint(options, { phase: "append", member: name, done });
    member.appended = { map: await writer.append(request.oldBlocks(), sizeBytes, report) };
    if (!request.appended) {
      member.map = await writer.integrate(member);
      member.appended = undefined;
    }
  }
  await writer.flush();
  if (request.contents) {
    // From the stored copy, not the source, so that the two cannot disagree.
    const stored = new MemberDevice(writer.reader, member);
    const report = (done: number): void => checkpoint(options, { phase: "contents", member: name, done });
    const contents = await writeContents(writer, stored, request.contents, report);
    if (contents instanceof RetrolunError)
      options.warn(`${name} has no table of contents: ${contents.message}`);
    else {
      member.contents = contents;
      for (const note of contents.notes) options.warn(`${name}: ${note}`);
    }
    await writer.flush();
  }
  return {
    ...member,
    readBytes: writer.readBytes - readBefore,
    storedBytes: writer.storedBytes - storedBefore,
  };
}

/** Publishes the manifest that `build` makes, or removes all that it wrote. */
async function publish(
  storage: ObjectStorage,
  lock: Lock,
  build: (writer: MemberWriter) => Promise<Manifest>,
): Promise<Manifest> {
  const writer = new MemberWriter(storage);
  let manifest: Manifest | undefined;
  try {
    manifest = await build(writer);
    await stageManifest(storage, manifest);
  } catch (error) {
    await writer.discard();
    if (manifest) await removeManifest(storage, stemOf(manifest)).catch(() => undefined);
    throw error;
  }
  // A commit that fails may still have happened, so from here on cleaning up is left to prune.
  await commitManifest(storage, manifest, lock);
  return manifest;
}

export async function createBackup(
  context: LockContext,
  requests: readonly MemberRequest[],
  options: OperationOptions,
): Promise<CreateResult> {
  const nowMs = context.now();
  const descriptions = describeRequests(requests, nowMs);
  const time = new Date(nowMs).toISOString();
  const id = `${time.replace(/[-:]|\.\d+/g, "")}-${randomBytes(4).toString("hex")}`;
  const warnings: string[] = [];
  const memberOptions = { ...options, warn: (warning: string): void => void warnings.push(warning) };
  const manifest = await withLock(
    context,
    { operation: "backup", exclusive: false, signal: options.signal },
    (lock) =>
      publish(context.storage, lock, async (writer) => {
        const catalog = await readCatalog(context.storage);
        const members: StoredMember[] = [];
        for (const [index, request] of requests.entries()) {
          members.push(await writeMember(writer, request, descriptions[index]!, catalog, memberOptions));
        }
        options.signal?.throwIfAborted();
        return { id, revision: 0, sequence: (catalog.manifests.at(-1)?.sequence ?? 0) + 1, time, members };
      }),
  );
  return { backup: describeBackup(manifest), warnings };
}

export function integrateBackup(
  context: LockContext,
  reference: string,
  options: OperationOptions,
): Promise<Backup> {
  const { storage } = context;
  return withLock(
    context,
    { operation: "integrate", exclusive: true, signal: options.signal },
    async (lock) => {
      const old = findManifest(await readCatalog(storage), reference);
      if (!old.members.some(({ appended }) => appended)) return describeBackup(old);
      const manifest = await publish(storage, lock, async (writer) => {
        const members: StoredMember[] = [];
        for (const member of old.members) {
          checkpoint(options, { phase: "scan", member: member.name, done: 0, total: 1 });
          members.push({ ...member, map: await writer.integrate(member), appended: undefined });
        }
        checkpoint(options, { phase: "scan", done: 1, total: 1 });
        return { ...old, revision: old.revision + 1, members };
      });
      await removeManifest(storage, stemOf(old));
      return describeBackup(manifest);
    },
  );
}
