import { z } from "zod";
import { RetrolunError } from "../errors.js";

export const BACKUP_ID = /\d{8}T\d{6}Z-[0-9a-f]{8}/;
export const MAX_MEMBERS = 1024;

const count = z.int().min(0);
const time = z.iso.datetime();
const root = z.object({ pack: z.string().regex(/^[0-9a-f]{16}$/), slot: count.max(0xffff) }).nullable();

/** These end up in tables and messages. */
const label = z
  .string()
  .regex(/^[^\p{Cc}\p{Bidi_Control}]{1,255}$/u, "must be 1 to 255 printable characters");

export const memberDescriptionSchema = z.object({
  name: label,
  source: z
    .record(z.string().max(255), z.string().max(4096))
    .refine((source) => Object.keys(source).length <= 64, "must have at most 64 entries"),
  sizeBytes: count,
  time,
});

const contentsSchema = z.object({
  map: root,
  sizeBytes: count,
  rootOffsetBytes: count,
  files: count,
  partition: z.object({ number: count, name: z.string().optional(), guid: z.string().optional() }).optional(),
  notes: z.array(z.string()),
});

const memberSchema = memberDescriptionSchema.extend({
  parent: z.string().regex(BACKUP_ID).optional(),
  readBytes: count,
  storedBytes: count,
  map: root,
  appended: z.object({ map: root }).optional(),
  contents: contentsSchema.optional(),
});

export const manifestSchema = z.object({
  id: z.string(),
  revision: count,
  sequence: count,
  time,
  members: z.array(memberSchema).min(1).max(MAX_MEMBERS),
});

export type Manifest = z.infer<typeof manifestSchema>;
export type StoredMember = z.infer<typeof memberSchema>;
export type StoredContents = z.infer<typeof contentsSchema>;

export interface BackupMember {
  readonly name: string;
  /** Whatever the caller gave, to find this member again. */
  readonly source: Readonly<Record<string, string>>;
  readonly sizeBytes: number;
  /** The moment that the content shows, in ISO 8601. */
  readonly time: string;
  /** The backup it was made from, if incremental. That one may be pruned without harm. */
  readonly parent?: string;
  /** What making it read from the source, and added to the repository. */
  readonly readBytes: number;
  readonly storedBytes: number;
  /** Has old blocks that `integrate` has not yet merged. */
  readonly appended: boolean;
  readonly hasContents: boolean;
}

export interface Backup {
  readonly id: string;
  /** When it was begun, in ISO 8601. */
  readonly time: string;
  readonly members: readonly BackupMember[];
}

export function describeBackup({ id, time, members }: Manifest): Backup {
  return {
    id,
    time,
    members: members.map(({ map: _map, appended, contents, ...rest }) => ({
      ...rest,
      appended: appended !== undefined,
      hasContents: contents !== undefined,
    })),
  };
}

/** Without a name, the only member. */
export function findMember({ id, members }: Manifest, name: string | undefined): StoredMember {
  const matches = members.filter((member) => name === undefined || member.name === name);
  if (matches.length === 1) return matches[0]!;
  const names = members.map((member) => member.name).join(", ");
  throw name === undefined
    ? new RetrolunError("MEMBER_NEEDED", `backup ${id} holds a set; choose one of: ${names}`)
    : new RetrolunError("MEMBER_NOT_FOUND", `backup ${id} has no "${name}"; choose one of: ${names}`);
}
