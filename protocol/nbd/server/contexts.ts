import { DeviceError } from "../../errors.js";
import { AllocationFlag, BASE_ALLOCATION, CommandFlag } from "../constants.js";
import { clipExtents, type StatusExtent } from "../status.js";
import type { Request } from "./request.js";
import type { MetaContext, NbdExport } from "./types.js";

/** For each context in one reply. So many fit in a small block. */
const MAX_EXTENTS = 8192;

/** The contexts that the queries name. In a listing, no query means all, and one that ends in a colon is a prefix. */
export function matchContexts(target: NbdExport, queries: readonly string[], listing: boolean): string[] {
  const names = [...new Set([BASE_ALLOCATION, ...(target.listContexts?.() ?? [])])];
  if (listing && queries.length === 0) return names;
  const asked = new Set(queries);
  const hasAskedPrefix = (name: string): boolean =>
    [...name.matchAll(/:/g)].some(({ index }) => asked.has(name.slice(0, index + 1)));
  return names.filter((name) => asked.has(name) || (listing && hasAskedPrefix(name)));
}

export async function openContext(target: NbdExport, name: string): Promise<MetaContext> {
  if (name === BASE_ALLOCATION) {
    return {
      status: async (offsetBytes, lengthBytes) =>
        (await target.device.extents(offsetBytes, lengthBytes)).map(({ lengthBytes, hole, zero }) => ({
          lengthBytes,
          flags: (hole ? AllocationFlag.HOLE : 0) | (zero ? AllocationFlag.ZERO : 0),
        })),
    };
  }
  if (!target.openContext) throw new TypeError("an export that lists contexts needs openContext");
  return target.openContext(name);
}

/** One list for each context. All cover the same range, because some clients advance by the length of any one. */
export async function queryContexts(
  contexts: readonly MetaContext[],
  { offsetBytes, lengthBytes, flags }: Request,
): Promise<StatusExtent[][]> {
  const maxCount = flags & CommandFlag.REQ_ONE ? 1 : MAX_EXTENTS;
  // Not `Promise.all`: after one failure the others would still be using the export.
  const results = await Promise.allSettled(
    contexts.map(async (context) =>
      clipExtents(await context.status(offsetBytes, lengthBytes), lengthBytes, maxCount),
    ),
  );
  const lists = results.map((result) => {
    if (result.status === "rejected") throw result.reason;
    return result.value;
  });
  const coveredBytes = Math.min(...lists.map((list) => list.reduce((sum, one) => sum + one.lengthBytes, 0)));
  if (coveredBytes === 0) throw new DeviceError("EIO", `no block status is known at offset ${offsetBytes}`);
  return lists.map((list) => clipExtents(list, coveredBytes));
}
