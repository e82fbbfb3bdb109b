import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { crc32 } from "@node-rs/crc32";
import { describe, expect, test } from "vitest";
import { readPartitions } from "../../../../protocol/images/partitions/index.js";
import { MemoryDevice } from "../../../support/memory-device.js";
import { Random } from "../../../support/random.js";
import { scratchDirectory } from "../../../support/scratch.js";
import { findTool, missing } from "../../../support/tools.js";

const MIB = 2 ** 20;
const LINUX = "0fc63daf-8483-4772-8e79-3d69d8477de4";
const DISK = "11111111-2222-3333-4444-555555555555";
const GPT = `label: gpt\nlabel-id: ${DISK}\nstart=1MiB,size=1MiB,name="dätä",attrs="GUID:60,63"\nstart=3MiB,size=2MiB\n`;
const MBR = "label: dos\nlabel-id: 0x0badcafe\n1MiB,1MiB,83\n2MiB,5MiB,5\n3MiB,1MiB,7\n5MiB,1MiB,82\n";

function partitioned(script, sectorBytes = 512) {
  const directory = scratchDirectory();
  const [image, scriptPath] = [join(directory, "disk"), join(directory, "script")];
  writeFileSync(image, Buffer.alloc(8 * MIB));
  writeFileSync(scriptPath, script);
  execFileSync(findTool("fdisk"), ["-b", `${sectorBytes}`, image], { input: `I\n${scriptPath}\nw\n` });
  return new MemoryDevice(readFileSync(image));
}

const layout = (table) =>
  table.partitions.map((p) => [p.number, p.offsetBytes / MIB, p.lengthBytes / MIB, p.type]);

test("a blank, a tiny and a FAT device have no table", async () => {
  const fat = Buffer.alloc(MIB).fill("Press any key", 400, 510);
  fat.writeUInt16LE(0xaa55, 510);
  for (const content of [MIB, 100, 0, fat])
    expect(await readPartitions(new MemoryDevice(content))).toBeUndefined();
});

describe.skipIf(missing("fdisk"))("tables made by fdisk", () => {
  describe.each([512, 4096])("with %i-byte sectors", (sectorBytes) => {
    test("GPT", async () => {
      const table = await readPartitions(partitioned(GPT, sectorBytes));
      expect(table).toMatchObject({ scheme: "gpt", sectorBytes, diskId: DISK, warnings: [] });
      expect(layout(table)).toEqual([
        [1, 1, 1, LINUX],
        [2, 3, 2, LINUX],
      ]);
      expect(table.partitions[0]).toMatchObject({ name: "dätä", attributes: [60, 63] });
    });

    test.each([1, 2])("damage in sector %i falls back to the backup GPT", async (sector) => {
      const device = partitioned(GPT, sectorBytes);
      const intact = await readPartitions(device);
      device.bytes[sector * sectorBytes + 60] ^= 1;
      expect(await readPartitions(device)).toEqual({
        ...intact,
        warnings: [expect.stringMatching(/primary/)],
      });
      device.bytes[device.sizeBytes - sectorBytes + 60] ^= 1;
      await expect(readPartitions(device)).rejects.toThrow(/neither the primary nor the backup/);
    });

    test("MBR with logical partitions", async () => {
      const table = await readPartitions(partitioned(MBR, sectorBytes));
      expect(table).toMatchObject({ scheme: "mbr", sectorBytes, diskId: "0x0badcafe" });
      expect(layout(table)).toEqual([
        [1, 1, 1, "0x83"],
        [5, 3, 1, "0x07"],
        [6, 5, 1, "0x82"],
      ]);
    });

    test("MBR with one primary partition that has content", async () => {
      const device = partitioned("label: dos\n1MiB,2MiB,83\n", sectorBytes);
      device.bytes.writeUInt16LE(0xef53, MIB + 1080);
      expect(layout(await readPartitions(device))).toEqual([[1, 1, 2, "0x83"]]);
    });
  });

  test("a grown disk is read, and a cut one refused", async () => {
    const { bytes } = partitioned(GPT);
    expect((await readPartitions(new MemoryDevice(Buffer.concat([bytes, bytes])))).warnings).toEqual([]);
    await expect(readPartitions(new MemoryDevice(bytes.subarray(0, 4 * MIB)))).rejects.toThrow(
      /partition 2 ends/,
    );
  });

  test("a looping chain and overlapping partitions are refused", async () => {
    const looping = partitioned(MBR);
    looping.bytes.writeUInt32LE(0, 2 * MIB + 462 + 8);
    await expect(readPartitions(looping)).rejects.toThrow(/loops/);
    const overlapping = partitioned(MBR);
    overlapping.bytes.writeUInt32LE(5000, 446 + 12);
    await expect(readPartitions(overlapping)).rejects.toThrow(/1 and 5 overlap/);
  });

  test.each([
    [
      "GPT",
      GPT,
      [
        [512, 92],
        [1024, 256],
      ],
    ],
    [
      "MBR",
      MBR,
      [
        [440, 72],
        [2 * MIB + 446, 66],
      ],
    ],
  ])("a mutated %s is refused or lies inside the device", async (scheme, script, regions) => {
    const device = partitioned(script);
    const { bytes } = device;
    const random = new Random(7);
    let refusals = 0;
    for (let round = 0; round < 1500; round++) {
      const saved = regions.map(([start, length]) => Buffer.from(bytes.subarray(start, start + length)));
      for (let count = random.between(1, 4); count > 0; count--) {
        const [start, length] = random.pick(regions);
        bytes[start + random.below(length)] = random.pick([0, 255, random.below(256)]);
      }
      if (scheme === "GPT") {
        bytes.writeUInt32LE(crc32(bytes.subarray(1024, 1024 + 128 * 128)), 512 + 88);
        bytes.writeUInt32LE(crc32(bytes.fill(0, 528, 532).subarray(512, 604)), 528);
      }
      const result = await readPartitions(device).catch((error) => error);
      if (result instanceof Error) {
        expect(result.reason).toBe("PARTITION_TABLE_DAMAGED");
        refusals++;
      }
      for (const { offsetBytes, lengthBytes } of result?.partitions ?? []) {
        expect(offsetBytes + lengthBytes).toBeLessThanOrEqual(device.sizeBytes);
      }
      for (const [index, [start]] of regions.entries()) saved[index].copy(bytes, start);
    }
    expect(refusals).toBeGreaterThan(50);
  });
});
