import { stat } from "node:fs/promises";
import { isAbsolute } from "node:path";
import type { transportMethods } from "../../protocol/control/methods/transport.js";
import { invalid, quote } from "../../protocol/control/text.js";
import { errorMessage, RetrolunError } from "../../protocol/errors.js";
import {
  type ComponentsDocument,
  parseComponents,
  readComponentsFile,
} from "../../protocol/images/components/index.js";
import type { Handlers } from "../control/context.js";
import { setNotFound } from "../sets/coordinator.js";
import { documentOf } from "../transport/document.js";
import { importSet } from "../transport/import-set.js";
import { locate, takeBack } from "../transport/origin.js";

async function givenDocument(
  path: string | undefined,
  text: string | undefined,
): Promise<ComponentsDocument> {
  if (text !== undefined && path === undefined) return parseComponents(Buffer.from(text));
  if (text !== undefined || !path || !isAbsolute(path))
    throw invalid("give either a document or its absolute path");
  try {
    if (!(await stat(path)).isFile()) throw new Error("it is not a regular file");
    return await readComponentsFile(path);
  } catch (cause) {
    if (cause instanceof RetrolunError) throw cause;
    const message = `the daemon cannot read ${quote(path)} (${errorMessage(cause)}); check the path and its rights`;
    throw new RetrolunError("DOCUMENT_UNREADABLE", message, { cause });
  }
}

export const transportHandlers: Handlers<typeof transportMethods> = {
  "set.document"({ setId }, services) {
    const set = services.sets.all.get(setId);
    if (!set) throw setNotFound(setId);
    return { document: documentOf(services, set) };
  },

  import: async ({ path, document, from, timeout }, services) =>
    importSet(services, await givenDocument(path, document), { from, waitMs: timeout }),

  async "set.release"({ setId, force }, services) {
    const removed = services.imports.namesIn(setId);
    if (removed.length > 0) return { setId, removed, problem: await services.imports.release(setId, force) };
    await services.turns.run(() => takeBack(services, setId));
    return { setId, removed };
  },

  "transport.locate": (params, services) => locate(services, params),

  async "transport.release"({ setId, importer }, services) {
    // The set may have been taken back and imported elsewhere since.
    if (services.sets.importer(setId) === importer) await takeBack(services, setId);
    return { setId };
  },
};
