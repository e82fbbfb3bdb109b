import { createHash } from "node:crypto";
import type {
  Backup,
  BackupRepository,
  ChangedRange,
  MemberRequest,
  OldBlocks,
  OperationOptions,
} from "../../protocol/backup/index.js";
import { RetrolunError } from "../../protocol/errors.js";
import { FileDevice } from "../../protocol/file-device.js";
import type { HeldSource, Job, Watch } from "./job.js";

export interface BackupOptions {
  readonly full?: boolean;
  /** For an outboard copy. */
  readonly appended?: boolean;
  readonly contents?: boolean;
  readonly partition?: string;
}

export function watched({ signal, progress }: Watch): OperationOptions {
  return {
    signal,
    onProgress: ({ phase, member, done, total }) =>
      progress(member ? `${member}: ${phase}` : phase, done, phase === "scan" ? undefined : total),
  };
}

/** The newest backup of this LUN whose snapshot is still there. The id of a snapshot is never reused. */
async function findBase(
  job: Job,
  source: HeldSource,
  backups: readonly Backup[],
): Promise<MemberRequest["base"]> {
  const earlier = backups.flatMap(({ id, members }) =>
    members.filter((member) => member.source.id === source.id).map((member) => ({ id, member })),
  );
  if (earlier.length === 0) return undefined;
  if (source.seq === undefined) {
    job.watch.note(`"${source.name}" is no LUN of the journal, so each of its backups is full`);
    return undefined;
  }
  const { snapshots } = await job.client.call("snapshot.list", { name: source.name });
  const alive = new Set(snapshots.map(({ name, setId }) => `${name}/${setId}`));
  const found = earlier.findLast(({ member }) =>
    alive.has(`${member.source.snapshot}/${member.source.snapshotId}`),
  );
  const [base] = found ? await job.hold([`${source.name}@${found.member.source.snapshot}`]) : [];
  if (!found || !base || base.snapshot?.id !== found.member.source.snapshotId) {
    job.watch.note(`no snapshot of an earlier backup of "${source.name}" is left, so this one is full`);
    return undefined;
  }
  async function* changes(from: HeldSource): AsyncGenerator<ChangedRange> {
    for await (const { offsetBytes, lengthBytes, zero = false } of job.changes(from, source)) {
      yield { offset: offsetBytes, length: lengthBytes, zero };
    }
  }
  return { backup: found.id, member: found.member.name, changes: changes(base) };
}

/** Each repository has a base of its own, so that backups to one do not make those to another full. */
export function seriesOf(location: string): string {
  return createHash("sha256").update(location).digest("hex").slice(0, 8);
}

/** The attached file is read while it changes. What changed meanwhile was saved first, and is laid over it. */
async function outboardCopy(
  job: Job,
  source: HeldSource,
): Promise<Pick<MemberRequest, "device" | "oldBlocks">> {
  const { path, statePrefix } = source.outboard!;
  const device = job.own(await FileDevice.open(path));
  if (device.sizeBytes !== source.size) {
    const message = `${path} no longer has the size of "${source.name}"; leave out --outboard`;
    throw new RetrolunError("SIZE_MISMATCH", message);
  }
  async function* oldBlocks(): AsyncGenerator<OldBlocks> {
    const { OldBlockReader } = await import("../../providers/raw/old-blocks/reader.js");
    yield* job.own(await OldBlockReader.open(statePrefix, source.snapshot!.id)).ranges();
  }
  return { device, oldBlocks };
}

/** Backs up held points as one set. */
export async function backUp(
  job: Job,
  sources: readonly HeldSource[],
  repository: BackupRepository,
  { full, appended, contents, partition }: BackupOptions,
): Promise<Backup> {
  const backups = full ? [] : (await repository.list()).backups;
  const members: MemberRequest[] = [];
  for (const source of sources) {
    const { name, id, snapshot, time } = source;
    members.push({
      name,
      source: { id, ...(snapshot && { snapshot: snapshot.name, snapshotId: snapshot.id }) },
      ...(source.outboard ? await outboardCopy(job, source) : { device: await job.connect(source) }),
      appended,
      timeMs: Date.parse(time),
      base: await findBase(job, source, backups),
      contents: contents || partition !== undefined ? { partition } : undefined,
    });
  }
  const { backup, warnings } = await repository.create(members, watched(job.watch));
  for (const warning of warnings) job.watch.note(warning);
  await job.client.call("source.keep", { exports: sources.map((source) => source.export) }).catch(() => {
    job.watch.note(
      "the backup is complete, but the daemon did not keep its snapshot; the next one may be larger",
    );
  });
  return backup;
}
