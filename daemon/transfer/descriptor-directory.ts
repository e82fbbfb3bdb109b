import { randomBytes } from "node:crypto";
import { link, readdir, readFile, readlink, rename, rm, stat, symlink, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { z } from "zod";
import { makeDirectory, syncDirectory } from "../../protocol/directories.js";
import { errorCode, RetrolunError } from "../../protocol/errors.js";
import type { Layer } from "./layers.js";

const VERSION = 1;
const CURRENT = "current";
const OWN_ENTRY = /^\.layers-[0-9a-f]{16}(\.link)?$/;
const MAX_FILE_BYTES = 64 * 1024;

const id = z.string().regex(/^[0-9a-f]{16}$/);
const descriptorSchema = z.object({
  id,
  parent: id.nullable(),
  uri: z.string(),
  snapshot: z.object({ name: z.string(), setId: z.string(), seq: z.int() }).optional(),
});

export type Descriptor = Layer & { readonly uri: string };

function encode({ id, parent, uri, snapshot }: Descriptor): string {
  return `${JSON.stringify({ version: VERSION, id, parent, uri, snapshot }, null, 2)}\n`;
}

function parseJson(text: string): { version?: unknown } | undefined {
  try {
    return JSON.parse(text.replace(/^\ufeff/, ""));
  } catch {
    return undefined;
  }
}

async function entriesOf(path: string): Promise<string[]> {
  return readdir(path).catch((error) => {
    if (errorCode(error) === "ENOENT") return [];
    throw error;
  });
}

/** The files of docs/formats/descriptors.md. They are replaced all at once, by renaming a link to their folder. */
export class DescriptorDirectory {
  /** By file name, what is known to be in `current`. */
  private written = new Map<string, string>();

  constructor(private readonly path: string) {}

  async requireUnused(): Promise<void> {
    const isOwn = OWN_ENTRY.test((await this.generation()) ?? "");
    const other = (await entriesOf(this.path)).find(
      (name) => !OWN_ENTRY.test(name) && !(isOwn && name === CURRENT),
    );
    if (other === undefined) return;
    throw new RetrolunError("FILE_EXISTS", `${this.path} holds other files; choose a new or empty directory`);
  }

  /** A damaged file counts as missing. */
  async read(): Promise<Descriptor[]> {
    const descriptors: Descriptor[] = [];
    for (const name of await entriesOf(join(this.path, CURRENT))) {
      const path = join(this.path, CURRENT, name);
      if (!/^[0-9a-f]{16}\.json$/.test(name)) continue;
      const stats = await stat(path);
      const json =
        stats.isFile() && stats.size <= MAX_FILE_BYTES ? parseJson(await readFile(path, "utf8")) : undefined;
      if (Number(json?.version) > VERSION) {
        const message = `${path} has a newer format than ${VERSION}; upgrade retrolun, or choose another directory`;
        throw new RetrolunError("DESCRIPTOR_TOO_NEW", message);
      }
      const { data } = descriptorSchema.safeParse(json);
      if (data && name === `${data.id}.json`) descriptors.push(data);
    }
    return descriptors;
  }

  async write(descriptors: readonly Descriptor[]): Promise<void> {
    const files = new Map(descriptors.map((each) => [`${each.id}.json`, encode(each)]));
    const previous = await this.generation();
    const generation = `.layers-${randomBytes(8).toString("hex")}`;
    const folder = join(this.path, generation);
    await this.removeGenerations(previous);
    await makeDirectory(folder);
    for (const [name, text] of files) {
      const path = join(folder, name);
      const create = (): Promise<void> => writeFile(path, text, { flag: "wx", flush: true });
      await (this.written.get(name) === text
        ? link(join(this.path, CURRENT, name), path).catch(create)
        : create());
    }
    if (descriptors.length > 0) await symlink(`${descriptors.at(-1)!.id}.json`, join(folder, "top.json"));
    await syncDirectory(folder);
    await symlink(generation, `${folder}.link`);
    await rename(`${folder}.link`, join(this.path, CURRENT));
    this.written = files;
    await syncDirectory(this.path);
  }

  async remove(): Promise<void> {
    if (await this.generation()) await rm(join(this.path, CURRENT));
    await this.removeGenerations();
  }

  private generation(): Promise<string | undefined> {
    return readlink(join(this.path, CURRENT)).catch(() => undefined);
  }

  /** The one that is being replaced stays until the next change, for whoever is reading it. */
  private async removeGenerations(except?: string): Promise<void> {
    for (const name of await entriesOf(this.path)) {
      if (OWN_ENTRY.test(name) && name !== except) await rm(join(this.path, name), { recursive: true });
    }
  }
}
