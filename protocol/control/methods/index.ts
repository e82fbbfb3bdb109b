import type { z } from "zod";
import { invalid } from "../text.js";
import { accessMethods } from "./access.js";
import { attachedMethods } from "./attached.js";
import { bookmarkMethods } from "./bookmark.js";
import { dependencyMethods } from "./dependency.js";
import { historyMethods } from "./history.js";
import { lunMethods } from "./lun.js";
import { operationMethods } from "./operations.js";
import { scheduleMethods } from "./schedule.js";
import { explain, type Method, wording } from "./schema.js";
import { setMethods } from "./set.js";
import { snapshotMethods } from "./snapshot.js";
import { statusMethods } from "./status.js";
import { tenantMethods } from "./tenant.js";
import { transferMethods } from "./transfer.js";
import { transportMethods } from "./transport.js";
import { virtualMethods } from "./virtual.js";
import { volumeMethods } from "./volume.js";
import { writerMethods } from "./writer.js";

/** Every control method. Clients import only the types, so that they start without zod. */
export const methods = {
  ...statusMethods,
  ...lunMethods,
  ...attachedMethods,
  ...volumeMethods,
  ...accessMethods,
  ...snapshotMethods,
  ...setMethods,
  ...writerMethods,
  ...transportMethods,
  ...historyMethods,
  ...bookmarkMethods,
  ...scheduleMethods,
  ...virtualMethods,
  ...dependencyMethods,
  ...tenantMethods,
  ...transferMethods,
  ...operationMethods,
};

export type MethodName = keyof typeof methods;
export type Params<M extends MethodName> = z.input<(typeof methods)[M]["params"]>;
export type Result<M extends MethodName> = z.output<(typeof methods)[M]["result"]>;

/** The parameters as a handler takes them. */
export function parseParams(name: MethodName, given: unknown): unknown {
  const { params }: Method = methods[name];
  if (Array.isArray(given) && given.length > 0) throw invalid("parameters go by name, in an object");
  const parsed = params.safeParse(Array.isArray(given) ? {} : given, wording);
  if (!parsed.success) throw invalid(explain(params, parsed.error));
  return parsed.data;
}
