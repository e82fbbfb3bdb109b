import { RetrolunError } from "../../errors.js";
import {
  type Dialect,
  ExportFlag,
  Info,
  MAX_PAYLOAD_BYTES,
  MAX_STRING_BYTES,
  OPTION_REPLY_MAGIC,
  OptionReply,
} from "../constants.js";
import { displayText, Fields, isProtocolString, sized, uint16, uint32, uint64 } from "../fields.js";
import type { NbdExport } from "./types.js";

const PREFERRED_BLOCK_BYTES = 4096;

/** An option is answered with an error, and the handshake goes on. */
export class OptionError extends RetrolunError {
  constructor(
    readonly replyType: number,
    message: string,
  ) {
    super("NBD_OPTION", message);
  }
}

export function optionReply(option: number, type: number, ...data: Buffer[]): Buffer {
  return Buffer.concat([OPTION_REPLY_MAGIC, uint32(option), uint32(type), sized(...data)]);
}

export function parseName(bytes: Buffer): string {
  if (bytes.length > MAX_STRING_BYTES) {
    throw new OptionError(OptionReply.ERR_TOO_BIG, `a name has at most ${MAX_STRING_BYTES} bytes`);
  }
  if (!isProtocolString(bytes)) throw new OptionError(OptionReply.ERR_INVALID, "a name is UTF-8 without NUL");
  return bytes.toString();
}

export function parseInfoRequest(data: Buffer): { name: string; wanted: Set<number> } {
  const fields = new Fields(data);
  const name = parseName(fields.bytes(fields.uint32()));
  const wanted = new Set<number>();
  for (let count = fields.uint16(); count > 0; count--) wanted.add(fields.uint16());
  fields.end();
  return { name, wanted };
}

export function parseContextRequest(data: Buffer): { name: string; queries: string[] } {
  const fields = new Fields(data);
  const name = parseName(fields.bytes(fields.uint32()));
  const queries: string[] = [];
  for (let count = fields.uint32(); count > 0; count--)
    queries.push(parseName(fields.bytes(fields.uint32())));
  fields.end();
  return { name, queries };
}

export function sizeAndFlags(target: NbdExport, dialect: Dialect): Buffer {
  const { HAS_FLAGS, SEND_FLUSH, SEND_FUA, SEND_CACHE, CAN_MULTI_CONN } = ExportFlag;
  const { READ_ONLY, SEND_TRIM, SEND_WRITE_ZEROES, SEND_FAST_ZERO, SEND_DF } = ExportFlag;
  let flags = HAS_FLAGS | SEND_FLUSH | SEND_FUA | SEND_CACHE | CAN_MULTI_CONN;
  flags |= target.readOnly ? READ_ONLY : SEND_TRIM | SEND_WRITE_ZEROES | SEND_FAST_ZERO;
  if (dialect !== "simple") flags |= SEND_DF;
  return Buffer.concat([uint64(target.device.sizeBytes), uint16(flags)]);
}

/** The replies to INFO or GO, with the final acknowledgement. */
export function infoReplies(
  option: number,
  { name, wanted }: { name: string; wanted: Set<number> },
  target: NbdExport,
  dialect: Dialect,
): Buffer {
  const info = (type: number, ...data: Buffer[]): Buffer =>
    optionReply(option, OptionReply.INFO, uint16(type), ...data);
  const replies = [
    info(Info.EXPORT, sizeAndFlags(target, dialect)),
    info(Info.BLOCK_SIZE, uint32(1), uint32(PREFERRED_BLOCK_BYTES), uint32(MAX_PAYLOAD_BYTES)),
  ];
  if (wanted.has(Info.NAME)) replies.push(info(Info.NAME, Buffer.from(name)));
  if (wanted.has(Info.DESCRIPTION) && target.description) {
    replies.push(info(Info.DESCRIPTION, displayText(target.description)));
  }
  return Buffer.concat([...replies, optionReply(option, OptionReply.ACK)]);
}
