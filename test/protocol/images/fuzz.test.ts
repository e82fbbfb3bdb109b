import { rmSync } from "node:fs";
import { describe, expect, it } from "vitest";
import { RetrolunError } from "../../../protocol/errors.js";
import { exportImage } from "../../../protocol/images/index.js";
import { MemoryDevice } from "../../support/memory-device.js";
import { Random } from "../../support/random.js";
import { missing } from "../../support/tools.js";
import { sampleDisk, Workshop } from "./workshop.js";

const ROUNDS = Number(process.env.FUZZ_ROUNDS ?? 200);

/** Changes fields near the header or near the start of a used sector, where the tables are, or cuts the file. */
function damaged(original, random) {
  if (random.chance(0.1)) return original.subarray(0, random.below(original.length));
  const bytes = Buffer.from(original);
  const used = [];
  for (let at = 0; at < bytes.length; at += 512) if (bytes.subarray(at, at + 16).some(Boolean)) used.push(at);
  for (let count = random.between(1, 4); count > 0; count--) {
    const start = random.pick([
      0,
      random.pick(used.slice(0, 12)),
      random.pick(used.slice(-6)),
      random.pick(used),
    ]);
    const at = Math.min(bytes.length - 1, start + random.below(random.pick([16, 112, 512])));
    if (random.chance(0.5)) bytes[at] ^= 1 << random.below(8);
    else
      bytes.fill(
        random.pick([0, 0xff, random.below(256)]),
        at,
        Math.min(bytes.length, at + random.pick([1, 4, 8])),
      );
  }
  return bytes;
}

const convert = (options) => (shop) => shop.img(`convert ${options} disk.raw image`);

describe.skipIf(missing("qemu-img", "qemu-io"))("a damaged image is read or refused by name", () => {
  it.each([
    ["qcow2 v2 with zlib", "qcow2", convert("-O qcow2 -c -o compat=0.10,cluster_size=4k")],
    ["qcow2 with zstd", "qcow2", convert("-O qcow2 -c -o compression_type=zstd,cluster_size=8k")],
    [
      "qcow2 with subclusters, a snapshot and a parent",
      "qcow2",
      (shop) => {
        shop.img("create -f qcow2 -o extended_l2=on,cluster_size=16k -b disk.raw -F raw image");
        shop.io("image", "write -P 0 1k 1k", "write -z 40k 2k");
        shop.img("snapshot -c s image");
        shop.io("image", "write -P 0 20k 1k");
      },
    ],
    ["sparse VMDK", "vmdk", convert("-O vmdk")],
    ["a VMDK descriptor", "vmdk", convert("-O vmdk -o subformat=twoGbMaxExtentSparse")],
    [
      "a VMDK stream",
      "vmdk",
      (shop) =>
        exportImage(new MemoryDevice(shop.read("disk.raw")), shop.path("image"), { format: "vmdk-stream" }),
    ],
  ])("%s", async (_, format, make) => {
    const shop = new Workshop();
    shop.write("disk.raw", sampleDisk(128 * 1024));
    await make(shop);
    const original = shop.read("image");
    const reasons = new Set();
    for (let seed = 0; seed < ROUNDS; seed++) {
      shop.write(`${seed}`, damaged(original, new Random(seed)));
      await shop.drain(`${seed}`, { format }).catch((error) => {
        expect(error, `seed ${seed}: ${error.stack}`).toBeInstanceOf(RetrolunError);
        expect(error.message, `seed ${seed}`).toMatch(/^\P{Cc}+$/u);
        reasons.add(error.reason);
      });
      rmSync(shop.path(`${seed}`));
    }
    expect(reasons.size).toBeGreaterThan(2);
  });
});
