import { readFileSync } from "node:fs";
import { describe, expect, it } from "vitest";
import { openFilesystem } from "../../../protocol/filesystems/index.js";
import { MemoryDevice } from "../../support/memory-device.js";
import { missing } from "../../support/tools.js";
import { E2FSPROGS, fileContent, makeImage, partitionedDisk, sourceTree } from "./images.js";

function signed(magic: string, offset: number): Buffer {
  const bytes = Buffer.alloc(2 ** 20);
  bytes.write(magic, offset, "latin1");
  return bytes;
}

async function ext(content: string): Promise<Buffer> {
  return readFileSync(await makeImage(sourceTree({ file: content }), "-t ext4 -O ^has_journal", "1M"));
}

describe("openFilesystem", () => {
  it.each([
    ["XFSB", 0, /holds XFS.*mount -t xfs/],
    ["_BHRfS_M", 65600, /holds Btrfs.*mount -t btrfs/],
    ["NTFS    ", 3, /holds NTFS.*mount -t ntfs3/],
    ["EXFAT   ", 3, /holds exFAT/],
    ["FAT32   ", 82, /holds FAT,.*vfat/],
    ["LUKS\xba\xbe", 0, /holds LUKS.*cryptsetup open --readonly \/dev\/nbd0/],
    ["LABELONE", 512, /holds LVM.*vgchange/],
    ["SWAPSPACE2", 4086, /holds swap/],
    ["QFI\xfb", 0, /holds qcow2.*image import/],
  ])("names what has the signature %j", async (magic, offset, message) => {
    await expect(openFilesystem(new MemoryDevice(signed(magic, offset)))).rejects.toThrow(message);
  });

  it.each([0, 100, 2 ** 20])("finds nothing in %i bytes of zeroes", async (size) => {
    await expect(openFilesystem(new MemoryDevice(size))).rejects.toMatchObject({ reason: "NO_FILESYSTEM" });
  });

  describe.skipIf(missing(...E2FSPROGS, "sfdisk"))("on a partitioned disk", () => {
    it("takes the only ext partition", async () => {
      const disk = await partitionedDisk(signed("FAT32   ", 82), await ext("root"));
      const tree = await openFilesystem(disk);
      expect(tree.partition?.number).toBe(2);
      expect(String(await fileContent(tree, "file"))).toBe("root");
      await expect(openFilesystem(disk, { partition: 1 })).rejects.toThrow(/partition 1 holds FAT.*nbd0p1/);
    });

    it("takes a named one, and otherwise lists them", async () => {
      const disk = await partitionedDisk(await ext("one"), await ext("two"));
      const { guid } = (await openFilesystem(disk, { partition: 2 })).partition!;
      for (const partition of ["2", "PART2", guid!.toUpperCase()]) {
        expect(String(await fileContent(await openFilesystem(disk, { partition }), "file"))).toBe("two");
      }
      const listing = '1 "part1" (ext2/3/4, 1 MiB), 2 "part2" (ext2/3/4, 1 MiB)';
      await expect(openFilesystem(disk)).rejects.toThrow(`choose one by number: ${listing}`);
      await expect(openFilesystem(disk, { partition: 3 })).rejects.toThrow(`choose from: ${listing}`);
    });

    it("names what is there if none is ext", async () => {
      const disk = await partitionedDisk(Buffer.alloc(2 ** 20), signed("XFSB", 0));
      await expect(openFilesystem(disk)).rejects.toThrow(/no partition holds ext.*xfs.*nbd0p2/);
    });
  });
});
