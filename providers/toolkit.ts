// All that a provider module needs.
export { DeviceError, RetrolunError } from "../protocol/errors.js";
export { ReadOnlyDevice } from "../protocol/read-only-device.js";
export { checkUsable, copyNotFound, describeLun, setNotUnderWay } from "./copies.js";
export type * from "./provider.js";
