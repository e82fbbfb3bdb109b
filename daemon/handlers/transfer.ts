import type { transferMethods } from "../../protocol/control/methods/transfer.js";
import type { Handlers } from "../control/context.js";
import { newLunSettings } from "./lun.js";

export const transferHandlers: Handlers<typeof transferMethods> = {
  "source.open": async ({ points, ...purpose }, { transfers }, context) => ({
    sources: await transfers.sources.open(points, purpose, context),
  }),

  "source.diff": ({ from, to, next }, { transfers }, context) =>
    transfers.sources.diff(from, to, next, context),

  async "source.keep"({ exports }, { transfers }, context) {
    await transfers.sources.keep(exports, context);
    return {};
  },

  "staging.create": async ({ name, size, ...settings }, { transfers }, context) => ({
    export: await transfers.staging.create(name, size, newLunSettings(settings), context),
  }),

  "staging.fill": async ({ export: held, ...stretch }, { transfers }, context) => ({
    filled: await transfers.staging.fill(held, stretch, context),
  }),

  async "staging.snapshot"({ export: held, snapshot, size }, { transfers }, context) {
    await transfers.staging.snapshot(held, snapshot, size, context);
    return {};
  },

  "staging.finish": ({ export: held }, { transfers }, context) => transfers.staging.finish(held, context),

  "files.list": (request, { transfers }) => transfers.files.list(request),

  "backup.serve": ({ name, repository, ...selector }, { transfers }) =>
    transfers.backups.serve(name, repository, selector),

  "backup.served": (_, { transfers }) => ({ exports: transfers.backups.list() }),

  async "backup.unserve"({ name, force }, { transfers }) {
    await transfers.backups.unserve(name, force);
    return { name };
  },

  "descriptor.create": ({ name, ...settings }, { transfers }) => transfers.descriptors.create(name, settings),

  "descriptor.list": (_, { transfers }) => ({ descriptors: transfers.descriptors.list() }),

  async "descriptor.delete"({ name }, { transfers }) {
    await transfers.descriptors.delete(name);
    return { name };
  },
};
