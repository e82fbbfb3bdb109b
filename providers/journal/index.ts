export { checkStore } from "./check.js";
export type { RemoteOptions, StoreOptions } from "./options.js";
export { Store } from "./store.js";
export type * from "./types.js";
