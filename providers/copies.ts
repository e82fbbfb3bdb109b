import { createHash } from "node:crypto";
import { RetrolunError } from "../protocol/errors.js";
import type { CopyId, LunInformation, Progress, Provider, TargetLun } from "./provider.js";

/** LUN information that is the same whenever the product and the `identity` are. */
export function describeLun(
  product: string,
  identity: readonly (string | number)[],
  sizeBytes: number,
): LunInformation {
  const digest = createHash("sha256")
    .update(JSON.stringify([product, ...identity]))
    .digest("hex");
  return {
    vendor: "retrolun",
    product,
    serial: digest.slice(0, 16),
    identifier: digest.slice(0, 32),
    sizeBytes,
  };
}

export function copyNotFound({ setId, lun }: CopyId): RetrolunError {
  return new RetrolunError(
    "COPY_NOT_FOUND",
    `set ${setId} has no copy of "${lun}"; it may have been deleted`,
  );
}

export function copyUnusable({ lun, name }: Pick<TargetLun, "lun" | "name">, problem: string): RetrolunError {
  return new RetrolunError("COPY_UNUSABLE", `"${lun}@${name}" cannot be used: ${problem}`);
}

export function setNotUnderWay(setId: string): RetrolunError {
  return new RetrolunError(
    "SET_NOT_FOUND",
    `set ${setId} was aborted, or has not reached this step; start a new set`,
  );
}

/** All that locating takes when copies are local. */
export async function checkUsable(provider: Provider, copies: readonly CopyId[]): Promise<void> {
  for (const copy of copies) {
    const target = (await provider.targetLuns(copy.setId)).find(({ lun }) => lun === copy.lun);
    if (!target) throw copyNotFound(copy);
    if (target.problem) throw copyUnusable(target, target.problem);
  }
}

export const NO_PROGRESS: Progress = { doneBytes: 0, totalBytes: 0 };

export function totalProgress(parts: readonly Progress[]): Progress {
  const sum = (key: keyof Progress): number => parts.reduce((total, part) => total + part[key], 0);
  return { doneBytes: sum("doneBytes"), totalBytes: sum("totalBytes") };
}
