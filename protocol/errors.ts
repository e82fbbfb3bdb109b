/** A failure that a user can act on: `reason` is stable for programs, the message names the way out. */
export class RetrolunError extends Error {
  override readonly name: string = "RetrolunError";

  constructor(
    readonly reason: string,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

export type DeviceErrorCode = "EPERM" | "EIO" | "EINVAL" | "ENOSPC" | "EOVERFLOW" | "ENOTSUP" | "ESHUTDOWN";

/** A failed block operation. `code` is spelled as Node spells system errors, so both map to NBD alike. */
export class DeviceError extends RetrolunError {
  override readonly name: string = "DeviceError";

  constructor(
    readonly code: DeviceErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(code, message, options);
  }
}

/** The `code` of a system error or a `DeviceError`. */
export function errorCode(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === "string" ? code : undefined;
}

export function errorMessage(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function isOutOfSpace(error: unknown): boolean {
  const code = errorCode(error);
  return code === "ENOSPC" || code === "EDQUOT" || code === "EFBIG";
}
