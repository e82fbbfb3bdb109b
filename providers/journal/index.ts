export { checkStore } from "./check.js";
export { MIN_CACHE_BYTES, type RemoteOptions, type StoreOptions } from "./options.js";
export { MIN_STORE_BYTES } from "./space-budget.js";
export { Store } from "./store.js";
export type * from "./types.js";
