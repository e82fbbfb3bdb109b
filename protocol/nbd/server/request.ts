import { DeviceError } from "../../errors.js";
import { Command, CommandFlag, type Dialect, MAX_PAYLOAD_BYTES } from "../constants.js";
import { getUint64 } from "../fields.js";
import type { Block } from "./buffers.js";
import type { Timing } from "./latency.js";
import type { NbdExport } from "./types.js";

/** One request. What its reply must echo is kept as signed 32-bit halves, which need neither BigInt nor heap. */
export class Request {
  readonly flags: number;
  readonly type: number;
  readonly cookieHigh: number;
  readonly cookieLow: number;
  readonly offsetHigh: number;
  readonly offsetLow: number;
  readonly lengthBytes: number;
  /** Holds `payload`, and is released when the device is done with it. */
  block: Block | undefined = undefined;
  payload: Buffer | undefined = undefined;
  timing: Timing | undefined = undefined;

  constructor(view: DataView, at: number, extended: boolean) {
    this.flags = view.getUint16(at + 4);
    this.type = view.getUint16(at + 6);
    this.cookieHigh = view.getInt32(at + 8);
    this.cookieLow = view.getInt32(at + 12);
    this.offsetHigh = view.getInt32(at + 16);
    this.offsetLow = view.getInt32(at + 20);
    this.lengthBytes = extended ? getUint64(view, at + 24) : view.getUint32(at + 24);
  }

  get offsetBytes(): number {
    return (this.offsetHigh >>> 0) * 2 ** 32 + (this.offsetLow >>> 0);
  }

  releasePayload(): void {
    this.block?.release();
    this.block = undefined;
  }
}

// Made once: a stack trace for each refused request would make refusing dearer than serving.
const UNKNOWN_COMMAND = new DeviceError("EINVAL", "unknown command");
const BAD_FLAGS = new DeviceError("EINVAL", "the command does not take these flags");
const BAD_FLUSH = new DeviceError("EINVAL", "the offset and length of a flush must be zero");
const READ_ONLY = new DeviceError("EPERM", "the export is read-only");
const NO_ROOM = new DeviceError("ENOSPC", "the write ends beyond the end of the export");
const TOO_LONG = `a read takes at most ${MAX_PAYLOAD_BYTES} bytes`;
const LONG_SIMPLE_READ = new DeviceError("EINVAL", TOO_LONG);
const LONG_READ = new DeviceError("EOVERFLOW", TOO_LONG);
export const OUT_OF_RANGE = new DeviceError("EINVAL", "the request ends beyond the end of the export");

/** Why the request may not reach the device as the export is now, if there is a reason. */
export function refusal(request: Request, target: NbdExport, dialect: Dialect): DeviceError | undefined {
  const { type, offsetBytes, lengthBytes } = request;
  if (type > Command.BLOCK_STATUS) return UNKNOWN_COMMAND;
  if (request.flags & ~(CommandFlag.FUA | ownFlags(type, dialect))) return BAD_FLAGS;
  if (type === Command.FLUSH) return offsetBytes === 0 && lengthBytes === 0 ? undefined : BAD_FLUSH;
  const writes = type === Command.WRITE || type === Command.WRITE_ZEROES;
  if ((writes || type === Command.TRIM) && target.readOnly) return READ_ONLY;
  if (offsetBytes + lengthBytes > target.device.sizeBytes) return writes ? NO_ROOM : OUT_OF_RANGE;
  if (type === Command.READ && lengthBytes > MAX_PAYLOAD_BYTES) {
    return dialect === "simple" ? LONG_SIMPLE_READ : LONG_READ;
  }
  return undefined;
}

function ownFlags(type: number, dialect: Dialect): number {
  switch (type) {
    case Command.READ:
      return dialect === "simple" ? 0 : CommandFlag.DF;
    case Command.WRITE:
      return dialect === "extended" ? CommandFlag.PAYLOAD_LEN : 0;
    case Command.WRITE_ZEROES:
      return CommandFlag.NO_HOLE | CommandFlag.FAST_ZERO;
    case Command.BLOCK_STATUS:
      return CommandFlag.REQ_ONE;
    default:
      return 0;
  }
}
