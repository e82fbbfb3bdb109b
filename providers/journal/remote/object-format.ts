/**
 * How a file is stored as an object: a header with a table, then the file in frames, each compressed and
 * encrypted on its own so that a ranged GET can fetch any of them. Frames of zeroes take no space.
 */
import {
  createCipheriv,
  createDecipheriv,
  createHmac,
  hkdfSync,
  randomBytes,
  timingSafeEqual,
} from "node:crypto";
import { promisify } from "node:util";
import { deflateRaw, inflateRaw } from "node:zlib";
import { DeviceError, RetrolunError } from "../../../protocol/errors.js";
import { FORMAT_VERSION, refuseNewer } from "../file-header.js";
import { blockChecksum } from "../log/checksum.js";

export const FRAME_BYTES = 128 * 1024;
const READ_BYTES = 8 * FRAME_BYTES;
const MAGIC = "RLUN-OBJ";
const FIXED_BYTES = 40;
const ENTRY_BYTES = 8;
const TAG_BYTES = 16;
const ENCRYPTED = 1;
/** In an entry, beside the stored length. */
const DEFLATED = 2 ** 31;
const MAX_OBJECT_BYTES = 2 ** 32;
const ZERO_FRAME = Buffer.alloc(FRAME_BYTES);

export interface Encoding {
  readonly compress?: boolean;
  /** The secret from which each object's key is derived. */
  readonly key?: Buffer;
}

export function frameCountOf(sizeBytes: number): number {
  return Math.ceil(sizeBytes / FRAME_BYTES);
}

function headerBytesFor(sizeBytes: number): number {
  return FIXED_BYTES + ENTRY_BYTES * frameCountOf(sizeBytes) + TAG_BYTES + 4;
}

/** Keys for one object. Its name goes into them, so that objects cannot be swapped unnoticed. */
class Cipher {
  private readonly keys: Buffer;

  constructor(secret: Buffer, header: Buffer, name: string) {
    this.keys = Buffer.from(hkdfSync("sha256", secret, header.subarray(24, FIXED_BYTES), name, 64));
  }

  tagOf(header: Buffer): Buffer {
    const signed = header.subarray(0, -TAG_BYTES - 4);
    return createHmac("sha256", this.keys.subarray(32)).update(signed).digest().subarray(0, TAG_BYTES);
  }

  encrypt(index: number, plain: Buffer): Buffer {
    const cipher = createCipheriv("aes-256-gcm", this.keys.subarray(0, 32), nonceOf(index));
    return Buffer.concat([cipher.update(plain), cipher.final(), cipher.getAuthTag()]);
  }

  decrypt(index: number, stored: Buffer): Buffer {
    const decipher = createDecipheriv("aes-256-gcm", this.keys.subarray(0, 32), nonceOf(index), {
      authTagLength: TAG_BYTES,
    });
    decipher.setAuthTag(stored.subarray(-TAG_BYTES));
    return Buffer.concat([decipher.update(stored.subarray(0, -TAG_BYTES)), decipher.final()]);
  }
}

function nonceOf(index: number): Buffer {
  const nonce = Buffer.alloc(12);
  nonce.writeUInt32LE(index);
  return nonce;
}

export function largestObjectBytes(sizeBytes: number): number {
  return headerBytesFor(sizeBytes) + sizeBytes + TAG_BYTES * frameCountOf(sizeBytes);
}

/** The result is the start of `object`, whose earlier content does not matter. */
export async function encodeObject(
  name: string,
  sizeBytes: number,
  read: (target: Buffer, position: number) => Promise<void>,
  { compress, key }: Encoding,
  object: Buffer = Buffer.allocUnsafe(largestObjectBytes(sizeBytes)),
): Promise<Buffer> {
  const frameCount = frameCountOf(sizeBytes);
  let end = headerBytesFor(sizeBytes);
  const header = object.subarray(0, end).fill(0);
  header.write(MAGIC);
  header.writeUInt32LE(FORMAT_VERSION, 8);
  header.writeUInt32LE(key ? ENCRYPTED : 0, 12);
  header.writeUIntLE(sizeBytes, 16, 6);
  randomBytes(16).copy(header, 24);
  const cipher = key && new Cipher(key, header, name);
  let unread = object.subarray(0, 0);
  for (let index = 0; index < frameCount; index++) {
    if (unread.length === 0) {
      // Read into place, so that frames stored as they are need no copy, or just so far on that tags overtake none.
      const runBytes = Math.min(READ_BYTES, sizeBytes - index * FRAME_BYTES);
      const start = end + (cipher ? TAG_BYTES * frameCountOf(runBytes) : 0);
      unread = object.subarray(start, start + runBytes);
      await read(unread, index * FRAME_BYTES);
    }
    const plain = unread.subarray(0, FRAME_BYTES);
    unread = unread.subarray(FRAME_BYTES);
    if (plain.equals(ZERO_FRAME.subarray(0, plain.length))) continue;
    const deflated = compress
      ? await promisify(deflateRaw)(plain, { level: 1, chunkSize: FRAME_BYTES })
      : plain;
    const smaller = deflated.length < plain.length ? deflated : plain;
    const stored = cipher ? cipher.encrypt(index, smaller) : smaller;
    header.writeUInt32LE(
      stored.length + (smaller === plain ? 0 : DEFLATED),
      FIXED_BYTES + ENTRY_BYTES * index,
    );
    header.writeUInt32LE(blockChecksum(stored), FIXED_BYTES + ENTRY_BYTES * index + 4);
    const isInPlace = stored === plain && plain.byteOffset === object.byteOffset + end;
    end += isInPlace ? plain.length : stored.copy(object, end);
  }
  cipher?.tagOf(header).copy(header, header.length - TAG_BYTES - 4);
  header.writeUInt32LE(blockChecksum(header.subarray(0, -4)), header.length - 4);
  return object.subarray(0, end);
}

function damaged(name: string): DeviceError {
  return new DeviceError("EIO", `object ${name} in the bucket is damaged`);
}

/** An object's header: where its frames are, and how to read them. */
export class ObjectLayout {
  readonly sizeBytes: number;
  /** Where each frame starts in the object, and then where the last one ends. */
  readonly positions: number[];
  private readonly header: Buffer;
  private readonly cipher: Cipher | undefined;

  /** How much of the object's start the constructor needs, given at least its first 40 bytes. */
  static headerBytes(name: string, start: Buffer): number {
    if (start.length < FIXED_BYTES || start.toString("latin1", 0, 8) !== MAGIC) throw damaged(name);
    refuseNewer(start.readUInt32LE(8), `object ${name}`);
    if (start.readUIntLE(16, 6) > MAX_OBJECT_BYTES) throw damaged(name);
    return headerBytesFor(start.readUIntLE(16, 6));
  }

  constructor(
    private readonly name: string,
    start: Buffer,
    key: Buffer | undefined,
  ) {
    const headerBytes = ObjectLayout.headerBytes(name, start);
    const header = Buffer.from(start.subarray(0, headerBytes));
    if (
      header.length < headerBytes ||
      header.readUInt32LE(headerBytes - 4) !== blockChecksum(header.subarray(0, -4))
    ) {
      throw damaged(name);
    }
    const isEncrypted = header.readUInt32LE(12) === ENCRYPTED;
    if (isEncrypted !== (key !== undefined)) {
      const message = isEncrypted
        ? "the bucket is encrypted; give its key file"
        : "the bucket is not encrypted; leave out the key file";
      throw new RetrolunError("WRONG_KEY", message);
    }
    this.cipher = key && new Cipher(key, header, name);
    if (this.cipher && !timingSafeEqual(this.cipher.tagOf(header), header.subarray(-TAG_BYTES - 4, -4))) {
      throw new RetrolunError(
        "WRONG_KEY",
        "the key does not open this bucket; give the key file that it was written with",
      );
    }
    this.header = header;
    this.sizeBytes = header.readUIntLE(16, 6);
    this.positions = [headerBytes];
    for (let index = 0; index < frameCountOf(this.sizeBytes); index++) {
      this.positions.push(
        this.positions[index]! + (header.readUInt32LE(FIXED_BYTES + ENTRY_BYTES * index) % DEFLATED),
      );
    }
  }

  /** `bytes` is the object from `position` on. */
  async frame(index: number, bytes: Buffer, position: number): Promise<Buffer> {
    const entry = FIXED_BYTES + ENTRY_BYTES * index;
    const plainBytes = Math.min(FRAME_BYTES, this.sizeBytes - index * FRAME_BYTES);
    if (this.header.readUInt32LE(entry) === 0) return ZERO_FRAME.subarray(0, plainBytes);
    const stored = bytes.subarray(this.positions[index]! - position, this.positions[index + 1]! - position);
    try {
      if (blockChecksum(stored) !== this.header.readUInt32LE(entry + 4)) throw new Error("wrong checksum");
      let plain = this.cipher ? this.cipher.decrypt(index, stored) : stored;
      if (this.header.readUInt32LE(entry) >= DEFLATED) {
        plain = await promisify(inflateRaw)(plain, { maxOutputLength: FRAME_BYTES, chunkSize: FRAME_BYTES });
      }
      if (plain.length !== plainBytes) throw new Error("wrong length");
      return plain;
    } catch {
      throw damaged(this.name);
    }
  }
}
