import { DeviceError, errorCode, errorMessage, RetrolunError } from "../../protocol/errors.js";

export function storeDamaged(what: string): RetrolunError {
  return new RetrolunError("STORE_DAMAGED", `${what}; run "retrolun check" while no daemon is running`);
}

export function storeClosed(): DeviceError {
  return new DeviceError("ESHUTDOWN", "the store is closed");
}

/** The endpoint did not answer, as opposed to answering with something wrong. */
export class Unreachable extends DeviceError {
  constructor(cause: unknown) {
    super("EIO", `cannot read from the bucket: ${errorMessage(cause)}`, { cause });
  }
}

/** Whether a read failed because of what is stored. */
export function isDamage(error: unknown): boolean {
  return errorCode(error) === "EIO" && !(error instanceof Unreachable);
}

/** The process or the system has no file descriptor left, which passes. */
export function isOutOfFiles(error: unknown): boolean {
  return errorCode(error) === "EMFILE" || errorCode(error) === "ENFILE";
}
