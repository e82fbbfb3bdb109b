import { DeviceError, RetrolunError } from "../../protocol/errors.js";

export function storeDamaged(what: string): RetrolunError {
  return new RetrolunError("STORE_DAMAGED", `${what}; run "retrolun check" while no daemon is running`);
}

export function storeClosed(): DeviceError {
  return new DeviceError("ESHUTDOWN", "the store is closed");
}
