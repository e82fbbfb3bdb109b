import { basename, dirname } from "node:path";
import { crc32 } from "@node-rs/crc32";
import { z } from "zod";
import { errorCode, RetrolunError } from "../../protocol/errors.js";
import type { Disk, DiskFile } from "../disk/disk.js";

export const FORMAT_VERSION = 1;
const MAX_STATE_BYTES = 256 * 1024 * 1024;

const envelope = z.looseObject({ version: z.int() });

export function damaged(path: string, how = "fails its checksum"): RetrolunError {
  return new RetrolunError("STATE_DAMAGED", `${path} ${how}`);
}

export function isDamage(error: unknown): error is RetrolunError {
  return error instanceof RetrolunError && error.reason === "STATE_DAMAGED";
}

export function refuseNewer(path: string, version: number): void {
  if (version <= FORMAT_VERSION) return;
  throw new RetrolunError(
    "STATE_TOO_NEW",
    `${path} has format version ${version}, and this retrolun reads up to ${FORMAT_VERSION}; upgrade retrolun`,
  );
}

export async function openIfPresent(
  disk: Disk,
  path: string,
  mode: "read" | "write",
): Promise<DiskFile | undefined> {
  try {
    return await disk.open(path, mode);
  } catch (error) {
    if (errorCode(error) === "ENOENT") return undefined;
    throw error;
  }
}

function parseJson(bytes: Buffer): unknown {
  try {
    return JSON.parse(bytes.toString());
  } catch {
    return undefined;
  }
}

/** The files that the daemon keeps for one attached LUN, each named `PREFIX.SUFFIX`. */
export class LunFiles {
  constructor(
    readonly disk: Disk,
    readonly prefix: string,
  ) {}

  path(suffix: string): string {
    return `${this.prefix}.${suffix}`;
  }

  /** `undefined` if there is no such file. */
  async readState<T>(suffix: string, schema: z.ZodType<T>): Promise<T | undefined> {
    const path = this.path(suffix);
    const file = await openIfPresent(this.disk, path, "read");
    if (!file) return undefined;
    try {
      const bytes = Buffer.alloc(Math.min(await file.size(), MAX_STATE_BYTES));
      await file.read(bytes, 0);
      const { data } = envelope.safeParse(parseJson(bytes));
      if (!data) throw damaged(path);
      refuseNewer(path, data.version);
      const state = schema.safeParse(data.state);
      if (!state.success || data.crc32 !== crc32(JSON.stringify(data.state))) throw damaged(path);
      return state.data;
    } finally {
      await file.close();
    }
  }

  /** Atomic and durable. After a failure the file may hold either state. */
  async writeState(suffix: string, state: object): Promise<void> {
    const text = JSON.stringify({ version: FORMAT_VERSION, crc32: crc32(JSON.stringify(state)), state });
    const draft = this.path(`${suffix}.new`);
    const file = await this.disk.open(draft, "create");
    try {
      await file.write(Buffer.from(`${text}\n`), 0);
      await file.sync();
    } finally {
      await file.close();
    }
    await this.disk.rename(draft, this.path(suffix));
    await this.syncNames();
  }

  remove(suffix: string): Promise<void> {
    return this.disk.remove(this.path(suffix));
  }

  async removeMatching(matches: (suffix: string) => boolean): Promise<void> {
    const start = `${basename(this.prefix)}.`;
    for (const name of await this.disk.list(dirname(this.prefix))) {
      if (name.startsWith(start) && matches(name.slice(start.length)))
        await this.remove(name.slice(start.length));
    }
  }

  syncNames(): Promise<void> {
    return this.disk.syncDirectory(dirname(this.prefix));
  }
}
