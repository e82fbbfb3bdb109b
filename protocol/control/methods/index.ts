import type { z } from "zod";
import { accessMethods } from "./access.js";
import { lunMethods } from "./lun.js";
import { snapshotMethods } from "./snapshot.js";
import { statusMethods } from "./status.js";

/** Every control method. Clients import only the types, so that they start without zod. */
export const methods = {
  ...statusMethods,
  ...lunMethods,
  ...accessMethods,
  ...snapshotMethods,
};

export type MethodName = keyof typeof methods;
export type Params<M extends MethodName> = z.input<(typeof methods)[M]["params"]>;
export type Result<M extends MethodName> = z.output<(typeof methods)[M]["result"]>;
