import { RetrolunError } from "../errors.js";

export const FORMAT_VERSION = 1;

export class DamagedObjectError extends RetrolunError {
  constructor(
    readonly object: string,
    /** Completes a sentence about the object, as in "is missing". */
    readonly problem: string,
  ) {
    super(
      "BACKUP_DAMAGED",
      `${object} in the repository ${problem}; verify the repository to see which backups are still whole`,
    );
  }
}

export function refuseNewerFormat(object: string, version: number): void {
  if (version <= FORMAT_VERSION) return;
  throw new RetrolunError(
    "NEWER_FORMAT",
    `${object} in the repository has format version ${version}, and this retrolun reads ${FORMAT_VERSION}; upgrade retrolun`,
  );
}

/** For `catch`: returns damage and throws everything else. */
export function onlyDamage(error: unknown): DamagedObjectError {
  if (error instanceof DamagedObjectError) return error;
  throw error;
}
