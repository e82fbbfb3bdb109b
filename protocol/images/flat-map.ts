import { execFile } from "node:child_process";
import { promisify } from "node:util";
import type { ImageFile } from "./image-file.js";
import { type Run, RunList, type RunMap } from "./runs.js";

/** With fewer holes than this, or for a shorter range, reading is quicker than starting a program. */
const WORTH_ASKING_BYTES = 64 * 2 ** 20;
const WINDOW_BYTES = 64 * 2 ** 30;

interface Allocation {
  readonly start: number;
  readonly length: number;
  readonly zero: boolean;
}

/** A disk that lies in a file as it is. */
export class FlatMap implements RunMap {
  constructor(
    private readonly file: ImageFile,
    private readonly position: number,
    readonly sizeBytes: number,
  ) {
    file.require(position, sizeBytes, "the disk");
  }

  async runs(offsetBytes: number, lengthBytes: number): Promise<Run[]> {
    const { file } = this;
    const position = this.position + offsetBytes;
    const list = new RunList(position, position, position + lengthBytes);
    if (Math.min(file.holeBytes, lengthBytes) >= WORTH_ASKING_BYTES) {
      for (const { start, length, zero } of await findHoles(
        file,
        position,
        Math.min(lengthBytes, WINDOW_BYTES),
      )) {
        if (start !== list.offsetBytes) break;
        list.add(
          zero
            ? { kind: "zero", lengthBytes: length }
            : { kind: "stored", file, position: start, lengthBytes: length },
        );
      }
    }
    return list.runs.length > 0 ? list.runs : [{ kind: "stored", file, position, lengthBytes }];
  }
}

/** Node has no SEEK_HOLE, so qemu-img is asked if it is there. Without an answer the holes are just read. */
async function findHoles(file: ImageFile, position: number, lengthBytes: number): Promise<Allocation[]> {
  const range = [`--start-offset=${position}`, `--max-length=${lengthBytes}`];
  try {
    const { stdout } = await promisify(execFile)(
      "qemu-img",
      ["map", "-U", "-f", "raw", "--output=json", ...range, file.realPath],
      { maxBuffer: 16 * 2 ** 20, timeout: 60_000 },
    );
    return JSON.parse(stdout);
  } catch {
    return [];
  }
}
