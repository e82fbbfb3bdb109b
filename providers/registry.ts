import { join, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { z } from "zod";
import { errorMessage, RetrolunError } from "../protocol/errors.js";
import { settle } from "../protocol/tasks.js";
import { PROVIDER_CLASSES, type Provider, type ProviderContext, type ProviderFactory } from "./provider.js";

const METHODS: readonly (keyof Provider)[] = [
  "load",
  "unload",
  "supports",
  "beginPrepare",
  "progress",
  "endPrepare",
  "preCommit",
  "commit",
  "postCommit",
  "abort",
  "targetLuns",
  "locateLuns",
  "openTarget",
  "lunInformation",
  "freeLun",
];

const providerShape = z.object({
  id: z.guid().lowercase(),
  name: z.string().regex(/^[a-z][a-z0-9-]{0,63}$/),
  class: z.enum(PROVIDER_CLASSES),
  ...Object.fromEntries(METHODS.map((method) => [method, z.function()])),
});

/** Runs the module at `path`, with all the rights of this process, and makes its provider. */
export async function importProvider(path: string, options?: unknown): Promise<Provider> {
  try {
    const factory: ProviderFactory = (await import(pathToFileURL(resolve(path)).href)).default;
    if (typeof factory !== "function") throw new Error("its default export is not a function");
    const provider = await factory(options);
    const issue = providerShape.safeParse(provider).error?.issues[0];
    if (issue) throw new Error(`${["provider", ...issue.path].join(".")}: ${issue.message}`);
    return provider;
  } catch (cause) {
    throw new RetrolunError(
      "PROVIDER_INVALID",
      `cannot load the provider module ${path}: ${errorMessage(cause)}; fix it or take it out of the configuration`,
      { cause },
    );
  }
}

/** The loaded providers. */
export class ProviderRegistry {
  private readonly loaded: Provider[] = [];

  /** Each provider gets the folder of its GUID inside the context's directory. */
  constructor(private readonly context: ProviderContext) {}

  /** In the order in which they are tried. */
  list(): Provider[] {
    return PROVIDER_CLASSES.flatMap((wanted) => this.loaded.filter((provider) => provider.class === wanted));
  }

  async load(provider: Provider): Promise<void> {
    const twin = this.loaded.find(({ id, name }) => id === provider.id || name === provider.name);
    if (twin) {
      throw new RetrolunError(
        "PROVIDER_EXISTS",
        `provider "${provider.name}" has the name or GUID of the loaded provider "${twin.name}"; give it its own`,
      );
    }
    const { directory, disk } = this.context;
    await provider.load({
      directory: join(directory, provider.id),
      disk,
      lun: (name) => this.context.lun(name),
    });
    this.loaded.push(provider);
  }

  async unloadAll(): Promise<void> {
    await settle(this.loaded.splice(0).map(async (provider) => provider.unload()));
  }

  /** By name or GUID, in any letter case. */
  get(nameOrId: string): Provider {
    const found = this.loaded.find(({ id, name }) => [id, name].includes(nameOrId.toLowerCase()));
    if (found) return found;
    const names = this.list().map(({ name }) => name);
    throw new RetrolunError(
      "PROVIDER_NOT_FOUND",
      `there is no provider "${nameOrId}"; choose from ${names.join(", ")}`,
    );
  }

  /** The provider for a volume on these LUNs. */
  async choose(luns: readonly string[], requested?: string): Promise<Provider> {
    for (const provider of requested === undefined ? this.list() : [this.get(requested)]) {
      if (await provider.supports(luns, requested !== undefined)) return provider;
    }
    const names = luns.map((lun) => `"${lun}"`).join(", ");
    throw new RetrolunError(
      "PROVIDER_UNSUPPORTED",
      requested === undefined
        ? `no one provider can copy ${names}; keep a volume on journal LUNs only, or on attached LUNs only`
        : `provider "${requested}" cannot copy ${names}; name another provider, or none`,
    );
  }
}
