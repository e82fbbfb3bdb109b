import type { Result } from "../../protocol/control/methods/index.js";
import type { WriterMeans, writerMethods } from "../../protocol/control/methods/writer.js";
import { invalid } from "../../protocol/control/text.js";
import { formatDuration } from "../../protocol/control/values.js";
import type { Handlers } from "../control/context.js";
import { kindOf, type Registration } from "../writers/writers.js";

function describeWriter(registration: Registration): Result<"writer.add"> {
  const { name, targets, timeoutMs, means } = registration;
  return { name, for: [...targets], timeout: formatDuration(timeoutMs), kind: kindOf(registration), means };
}

export const writerHandlers: Handlers<typeof writerMethods> = {
  async "writer.add"({ name, for: targets, timeout, ...given }, { store, writers }) {
    const { freeze, thaw, fsfreeze, sqlite, postgres, guestAgent, guestMounts } = given;
    if (!freeze !== !thaw) throw invalid("give both --freeze and --thaw");
    if (guestMounts.length > 0 && !guestAgent) throw invalid("--guest-mount goes with --guest-agent");
    const chosen: WriterMeans[] = [];
    if (freeze && thaw) chosen.push({ kind: "command", freeze, thaw });
    if (fsfreeze) chosen.push({ kind: "fsfreeze", path: fsfreeze });
    if (sqlite) chosen.push({ kind: "sqlite", path: sqlite });
    if (postgres !== undefined) chosen.push({ kind: "postgres", connection: postgres });
    if (guestAgent) chosen.push({ kind: "guest-agent", path: guestAgent, mountpoints: guestMounts });
    if (chosen.length !== 1)
      throw invalid("give one of --freeze with --thaw, --fsfreeze, --sqlite, --postgres and --guest-agent");
    const registration = { name, targets, timeoutMs: timeout, means: chosen[0] };
    await store.commit([writers.add(registration)]);
    return describeWriter(registration);
  },

  "writer.list": (_, { writers }) => ({ writers: writers.all().map(describeWriter) }),

  async "writer.delete"({ name }, { store, writers }) {
    await store.commit([writers.remove(name)]);
    return { name };
  },

  "writer.register"({ name, for: targets, timeout }, { writers }, context) {
    const registration = { name, targets, timeoutMs: timeout };
    let end = (): void => {};
    context.onClose(() => end());
    end = writers.register(registration, (method, params) => context.notify(method, params));
    return describeWriter(registration);
  },

  "writer.reply": ({ eventId, veto, metadata }, { writers }) => ({
    awaited: [...writers.applications.values()].some(({ writer }) => writer.reply(eventId, veto, metadata)),
  }),
};
