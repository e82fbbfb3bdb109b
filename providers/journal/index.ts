export { checkStore } from "./check.js";
export { MAX_LUN_BYTES } from "./luns/check-steps.js";
export type { RemoteOptions, StoreOptions } from "./options.js";
export { Store } from "./store.js";
export type * from "./types.js";
