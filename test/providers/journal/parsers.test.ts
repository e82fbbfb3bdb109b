import fc from "fast-check";
import { expect, it } from "vitest";
import { RetrolunError } from "../../../protocol/errors.js";
import { blockChecksum, extendChecksum } from "../../../providers/journal/log/checksum.js";
import { LogRecord, RecordType } from "../../../providers/journal/log/record.js";
import {
  encodeObject,
  FRAME_BYTES,
  frameCountOf,
  ObjectLayout,
} from "../../../providers/journal/remote/object-format.js";
import { Random } from "../../support/random.js";
import { BLOCK } from "./rig.js";

const settings = { seed: 1, numRuns: 200 };
const u32 = fc.integer({ min: 0, max: 2 ** 32 - 1 });
const u48 = fc.integer({ min: 0, max: 2 ** 48 - 1 });

it("checksums of blocks combine into that of the whole", () => {
  const data = new Random(1).bytes(50 * BLOCK);
  let combined = 0;
  for (let end = BLOCK; end <= data.length; end += BLOCK) {
    combined = extendChecksum(combined, blockChecksum(data.subarray(end - BLOCK, end)));
    expect(combined).toBe(blockChecksum(data.subarray(0, end)));
  }
});

it("a record reads back as written, and not with another salt, a flipped bit or its end cut off", () => {
  const property = fc.property(
    u32,
    u32,
    fc.nat(3),
    u48,
    u48,
    u48,
    fc.nat(),
    (salt, lunId, blockCount, firstBlock, length, seq, spot) => {
      const record = Object.assign(new LogRecord(RecordType.zero, lunId, blockCount, firstBlock, length), {
        seq,
        syncedSeq: seq,
        time: length,
        address: firstBlock,
      });
      const bytes = Buffer.alloc(record.byteLength);
      record.encode(bytes, 0, salt, Buffer.alloc(blockCount * BLOCK, 1));
      expect(LogRecord.decode(bytes, 0, salt)).toEqual(record);
      expect(LogRecord.decode(bytes, 0, (salt + 1) % 2 ** 32)).toBeUndefined();
      expect(LogRecord.decode(bytes.subarray(0, spot % bytes.length), 0, salt)).toBeUndefined();
      bytes[spot % bytes.length] ^= 1 << (spot % 8);
      expect(LogRecord.decode(bytes, 0, salt)).toBeUndefined();
    },
  );
  fc.assert(property, settings);
});

it("an object reads back as written, and with any byte changed or cut off fails by name", async () => {
  const sizes = fc.constantFrom(0, 1, FRAME_BYTES, 2 * FRAME_BYTES + 5, 9 * FRAME_BYTES + 5);
  const property = fc.asyncProperty(
    sizes,
    fc.boolean(),
    fc.boolean(),
    fc.nat(),
    async (size, compress, encrypt, seed) => {
      const random = new Random(seed);
      const key = encrypt ? random.bytes(32) : undefined;
      const content = Buffer.from(random.bytes(size)).fill(
        random.below(2),
        0,
        random.pick([0, Math.min(size, FRAME_BYTES)]),
      );
      const object = await encodeObject(
        "name",
        size,
        async (target, position) => void content.copy(target, 0, position),
        { compress, key },
      );
      const decode = async (bytes) => {
        const layout = new ObjectLayout("name", bytes, key);
        const frames = Array.from({ length: frameCountOf(layout.sizeBytes) }, (_, index) =>
          layout.frame(index, bytes, 0),
        );
        return Buffer.concat(await Promise.all(frames));
      };
      expect((await decode(object)).equals(content)).toBe(true);
      const spot = random.below(random.pick([60, object.length]));
      await expect(decode(object.subarray(0, spot))).rejects.toBeInstanceOf(RetrolunError);
      object[spot] ^= random.between(1, 255);
      await expect(decode(object)).rejects.toBeInstanceOf(RetrolunError);
    },
  );
  await fc.assert(property, settings);
});
