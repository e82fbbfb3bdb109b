// The numbers of the NBD protocol, named as its specification names them.

export const DEFAULT_PORT = 10809;
export const MAX_STRING_BYTES = 4096;
export const MAX_PAYLOAD_BYTES = 32 * 2 ** 20;
export const BASE_ALLOCATION = "base:allocation";

export const INIT_MAGIC = Buffer.from("NBDMAGIC");
export const OPTION_MAGIC = Buffer.from("IHAVEOPT");
export const OLDSTYLE_MAGIC = Buffer.from("0000420281861253", "hex");
export const OPTION_REPLY_MAGIC = Buffer.from("0003e889045565a9", "hex");

export const Magic = {
  REQUEST: 0x25609513,
  EXTENDED_REQUEST: 0x21e41c71,
  SIMPLE_REPLY: 0x67446698,
  STRUCTURED_REPLY: 0x668e33ef,
  EXTENDED_REPLY: 0x6e8a278c,
} as const;

export const HeaderBytes = { REQUEST: 28, SIMPLE_REPLY: 16, STRUCTURED_REPLY: 20, EXTENDED: 32 } as const;

/** The kind of replies that was negotiated. `extended` changes the request header too. */
export type Dialect = "simple" | "structured" | "extended";

export const HandshakeFlag = { FIXED_NEWSTYLE: 1, NO_ZEROES: 2 } as const;

export const Option = {
  EXPORT_NAME: 1,
  ABORT: 2,
  LIST: 3,
  STARTTLS: 5,
  INFO: 6,
  GO: 7,
  STRUCTURED_REPLY: 8,
  LIST_META_CONTEXT: 9,
  SET_META_CONTEXT: 10,
  EXTENDED_HEADERS: 11,
} as const;

export const FIRST_OPTION_ERROR = 2 ** 31;

export const OptionReply = {
  ACK: 1,
  SERVER: 2,
  INFO: 3,
  META_CONTEXT: 4,
  ERR_UNSUP: FIRST_OPTION_ERROR + 1,
  ERR_POLICY: FIRST_OPTION_ERROR + 2,
  ERR_INVALID: FIRST_OPTION_ERROR + 3,
  ERR_TLS_REQD: FIRST_OPTION_ERROR + 5,
  ERR_UNKNOWN: FIRST_OPTION_ERROR + 6,
  ERR_SHUTDOWN: FIRST_OPTION_ERROR + 7,
  ERR_TOO_BIG: FIRST_OPTION_ERROR + 9,
  ERR_EXT_HEADER_REQD: FIRST_OPTION_ERROR + 10,
} as const;

export const Info = { EXPORT: 0, NAME: 1, DESCRIPTION: 2, BLOCK_SIZE: 3 } as const;

export const ExportFlag = {
  HAS_FLAGS: 1 << 0,
  READ_ONLY: 1 << 1,
  SEND_FLUSH: 1 << 2,
  SEND_FUA: 1 << 3,
  SEND_TRIM: 1 << 5,
  SEND_WRITE_ZEROES: 1 << 6,
  SEND_DF: 1 << 7,
  CAN_MULTI_CONN: 1 << 8,
  SEND_CACHE: 1 << 10,
  SEND_FAST_ZERO: 1 << 11,
} as const;

export const Command = {
  READ: 0,
  WRITE: 1,
  DISC: 2,
  FLUSH: 3,
  TRIM: 4,
  CACHE: 5,
  WRITE_ZEROES: 6,
  BLOCK_STATUS: 7,
} as const;

export const CommandFlag = { FUA: 1, NO_HOLE: 2, DF: 4, REQ_ONE: 8, FAST_ZERO: 16, PAYLOAD_LEN: 32 } as const;

export const CHUNK_FLAG_DONE = 1;
export const FIRST_ERROR_CHUNK = 2 ** 15;

export const Chunk = {
  NONE: 0,
  OFFSET_DATA: 1,
  OFFSET_HOLE: 2,
  BLOCK_STATUS: 5,
  BLOCK_STATUS_EXT: 6,
  ERROR: FIRST_ERROR_CHUNK + 1,
} as const;

export const AllocationFlag = { HOLE: 1, ZERO: 2 } as const;

export const Errno = {
  EPERM: 1,
  EIO: 5,
  EINVAL: 22,
  ENOSPC: 28,
  EOVERFLOW: 75,
  ENOTSUP: 95,
  ESHUTDOWN: 108,
} as const;
