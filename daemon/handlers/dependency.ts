import type { dependencyMethods } from "../../protocol/control/methods/dependency.js";
import type { Result } from "../../protocol/control/methods/index.js";
import { counted, invalid } from "../../protocol/control/text.js";
import { isoTime } from "../../protocol/control/time.js";
import { formatDuration } from "../../protocol/control/values.js";
import type { Handlers } from "../control/context.js";
import { journalLun, withOpened } from "../history/points.js";
import { runResolver } from "../restore/resolver.js";
import type { Services } from "../services.js";

const DEFAULT_RESOLVER_MS = 600_000;

function describeDependency({ dependencies }: Services, name: string): Result<"dependency.add"> {
  const { parent, children, keys, resolver } = dependencies.get(name);
  const timeout = resolver && formatDuration(resolver.timeoutMs);
  return { name, parent, children: [...children], keys: [...keys], resolver: resolver?.command, timeout };
}

export const dependencyHandlers: Handlers<typeof dependencyMethods> = {
  async "dependency.add"({ name, resolver: command, timeout, ...luns }, services) {
    if (timeout !== undefined && !command) throw invalid("a timeout is for a resolver; give --resolver too");
    const resolver = command ? { command, timeoutMs: timeout ?? DEFAULT_RESOLVER_MS } : undefined;
    const change = services.dependencies.add(name, { ...luns, resolver });
    for (const lun of [luns.parent, ...luns.children]) journalLun(services, lun);
    await services.store.commit([change]);
    return describeDependency(services, name);
  },

  "dependency.list": (_, services) => ({
    dependencies: services.dependencies.names().map((name) => describeDependency(services, name)),
  }),

  async "dependency.delete"({ name }, { store, dependencies }) {
    await store.commit([dependencies.remove(name)]);
    return { name };
  },

  async restore({ dependency: name, attributes, transaction, to }, services) {
    const { store, dependencies, virtuals, turns, stopping } = services;
    const dependency = dependencies.get(name);
    const luns = [dependency.parent, ...dependency.children];
    if (to.length > 0 && to.length !== luns.length) {
      throw invalid(`give --to ${counted(luns.length, "time")}, for ${luns.join(", ")} in that order`);
    }
    if ((transaction === undefined) === (Object.keys(attributes).length === 0)) {
      throw invalid("say what to restore, either with KEY=VALUE attributes or with --transaction");
    }
    let wanted = attributes;
    if (transaction !== undefined) {
      if (!dependency.resolver)
        throw invalid(`dependency "${name}" has no resolver; give KEY=VALUE attributes`);
      // The resolver changes a database, so what can be known to fail fails first.
      for (const lun of luns) journalLun(services, lun);
      virtuals.choose(luns.length, to);
      wanted = await runResolver(dependency.resolver, transaction, stopping.signal);
    }
    return turns.run(async () => {
      const bookmarks = await dependencies.locate(dependency, wanted);
      const names = virtuals.choose(luns.length, to);
      await withOpened(
        bookmarks.map(({ lun, seq }) => store.openPoint(lun, { kind: "seq", seq })),
        (points) => store.commit(points.flatMap((point, index) => virtuals.map(names[index]!, point))),
      );
      return {
        attributes: bookmarks[0]!.attributes,
        images: bookmarks.map(({ lun, seq, time }, index) => ({
          lun,
          virtual: names[index]!,
          seq,
          time: isoTime(time),
        })),
      };
    });
  },
};
