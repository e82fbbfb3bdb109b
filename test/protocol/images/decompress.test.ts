import { deflateRawSync, deflateSync } from "node:zlib";
import { describe, expect, it } from "vitest";
import {
  decompressCluster,
  deflateCodec,
  zlibCodec,
  zstdCodec,
} from "../../../protocol/images/decompress.js";

const CLUSTER = { path: "a", position: 0, clusterBytes: 1024, neededBytes: 1024 };

function zstdFrame(type, size, content, windowLog = 17) {
  const header = Buffer.from([0x28, 0xb5, 0x2f, 0xfd, 0, (windowLog - 10) << 3, 0, 0, 0]);
  header.writeUIntLE(size * 8 + type * 2 + 1, 6, 3);
  return Buffer.concat([header, content]);
}
const repeated = (byte, count, windowLog?) => zstdFrame(1, count, Buffer.of(byte), windowLog);

describe("decompressCluster", () => {
  it("joins zstd frames and ignores what follows the cluster", () => {
    const input = Buffer.concat([repeated(1, 1000), repeated(2, 24), Buffer.from("unrelated")]);
    expect(decompressCluster(zstdCodec, input, CLUSTER)).toEqual(Buffer.alloc(1024, 1).fill(2, 1000));
  });

  // No literals, then 98,047 matches of 64 KiB each, from tables of one symbol.
  const endless = Buffer.from([0, 255, 255, 255, 0x54, 0, 2, 52, 1]);
  it.each([
    ["a deflate bomb", deflateCodec, deflateRawSync(Buffer.alloc(2 ** 24))],
    ["a zlib bomb", zlibCodec, deflateSync(Buffer.alloc(2 ** 24))],
    ["too little deflate", deflateCodec, deflateRawSync(Buffer.alloc(1023))],
    ["too much zstd", zstdCodec, repeated(1, 1025)],
    ["too little zstd", zstdCodec, repeated(1, 1023)],
    ["a 1 GiB zstd window", zstdCodec, repeated(1, 1024, 30)],
    ["zstd matches without end", zstdCodec, zstdFrame(2, endless.length, endless)],
  ])("refuses %s", (_, codec, input) => {
    expect(() => decompressCluster(codec, input, CLUSTER)).toThrow(
      "the compressed data at byte 0 is damaged",
    );
  });
});
