import type { ImageFile } from "./image-file.js";

/** Where a stretch of the disk is found. `absent` leaves it to the parent. */
export type Run = { lengthBytes: number } & (
  | { readonly kind: "absent" | "zero" }
  | { readonly kind: "stored"; readonly file: ImageFile; readonly position: number }
  | {
      readonly kind: "compressed";
      readonly file: ImageFile;
      readonly position: number;
      /** Where the run starts in the decompressed cluster. */
      readonly skipBytes: number;
      readonly decompress: () => Promise<Buffer>;
    }
);

/** One state of a disk, as one image describes it. */
export interface RunMap {
  readonly sizeBytes: number;
  /** Consecutive runs from the offset: at least one, never past the range, perhaps ending short of it. */
  runs(offsetBytes: number, lengthBytes: number): Promise<Run[]>;
}

export function sliceRun(run: Run, skipBytes: number, lengthBytes: number): Run {
  if (run.kind === "stored") return { ...run, lengthBytes, position: run.position + skipBytes };
  if (run.kind === "compressed") return { ...run, lengthBytes, skipBytes: run.skipBytes + skipBytes };
  return { kind: run.kind, lengthBytes };
}

/** Whether two runs for the same offset lead to the same bytes. */
export function sameSource(a: Run, b: Run): boolean {
  if (a.kind !== b.kind) return false;
  return !("file" in a && "file" in b) || (a.file === b.file && a.position === b.position);
}

/** Collects consecutive runs, cuts them to a range, and joins those that one read can serve. */
export class RunList {
  readonly runs: Run[] = [];

  constructor(
    /** The disk offset of the next run. */
    public offsetBytes: number,
    private readonly start: number,
    private readonly end: number,
  ) {}

  add(whole: Run): void {
    const skipBytes = Math.max(0, this.start - this.offsetBytes);
    const lengthBytes = Math.min(whole.lengthBytes, this.end - this.offsetBytes) - skipBytes;
    this.offsetBytes += whole.lengthBytes;
    if (lengthBytes <= 0) return;
    const run = lengthBytes === whole.lengthBytes ? whole : sliceRun(whole, skipBytes, lengthBytes);
    if (run.kind === "stored") run.file.require(run.position, lengthBytes, "a data cluster");
    const last = this.runs.at(-1);
    if (last && continues(last, run)) last.lengthBytes += lengthBytes;
    else this.runs.push(run);
  }
}

function continues(last: Run, next: Run): boolean {
  if (last.kind === "stored" && next.kind === "stored")
    return last.position + last.lengthBytes === next.position;
  return last.kind === next.kind && last.kind !== "compressed";
}
