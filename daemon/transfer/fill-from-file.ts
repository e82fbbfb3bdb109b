import { type CopyTarget, copy } from "../../protocol/copy.js";
import { FileDevice } from "../../protocol/file-device.js";
import { ignore } from "../../protocol/tasks.js";

export interface FileStretch {
  readonly path: string;
  readonly identity: string;
  readonly position: number;
  /** Where in the LUN it belongs. */
  readonly offset: number;
  readonly length: number;
  readonly skipZeroes: boolean;
}

/** Copies nothing and returns false unless the path leads this process to the very file that the caller has open. */
export async function fillFromFile(
  target: CopyTarget,
  { path, identity, position, offset, length, skipZeroes }: FileStretch,
  signal: AbortSignal | undefined,
): Promise<boolean> {
  const file = await FileDevice.open(path).catch(ignore);
  if (!file) return false;
  try {
    if ((await file.identity()) !== identity) return false;
    await copy(
      {
        sizeBytes: offset + length,
        read: (at, data) => file.read(position + at - offset, data),
        extents: (at, lengthBytes) => file.extents(position + at - offset, lengthBytes),
      },
      target,
      { ranges: [{ offsetBytes: offset, lengthBytes: length }], targetIsZero: skipZeroes, signal },
    );
    return true;
  } finally {
    await file.close();
  }
}
