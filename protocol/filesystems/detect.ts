import type { BlockDevice } from "../block-device.js";

export interface DetectedFormat {
  readonly name: string;
  /** What to do with it once it is attached as `device`. */
  howToMount(device: string): string;
}

interface Signature extends DetectedFormat {
  readonly offsets: readonly number[];
  /** One character a byte. */
  readonly magic: string;
}

export const EXT = "ext2/3/4";

function mountable(name: string, options: string, magic: string, ...offsets: number[]): Signature {
  return { name, magic, offsets, howToMount: (device) => `run "mount ${options} ${device} /mnt"` };
}

function container(name: string, advice: string, magic: string, ...offsets: number[]): Signature {
  return { name, magic, offsets, howToMount: (device) => advice.replace("DEVICE", device) };
}

const SWAP_OFFSETS = [4096, 8192, 16384, 65536].map((pageBytes) => pageBytes - 10);
const NO_FILES = "it holds no files";
const IMPORT = 'it is an image file: bring it in with "retrolun image import"';

/** Longer signatures go first, since two bytes match by chance. */
const SIGNATURES: readonly Signature[] = [
  container("LUKS", 'run "cryptsetup open --readonly DEVICE plain" and mount that', "LUKS\xba\xbe", 0),
  container("BitLocker", 'run "cryptsetup open --type bitlk -r DEVICE plain" and mount that', "-FVE-FS-", 3),
  container("LVM", 'run "vgchange -ay" and mount a logical volume', "LABELONE", 0, 512, 1024, 1536),
  container("Linux RAID", 'run "mdadm --assemble --readonly /dev/md0 DEVICE"', "\xfc\x4e\x2b\xa9", 0, 4096),
  container("qcow2", IMPORT, "QFI\xfb", 0),
  container("VMDK", IMPORT, "KDMV", 0),
  mountable("XFS", "-t xfs -o ro,norecovery,nouuid", "XFSB", 0),
  mountable("NTFS", "-t ntfs3 -o ro", "NTFS    ", 3),
  mountable("exFAT", "-t exfat -o ro", "EXFAT   ", 3),
  mountable("FAT", "-t vfat -o ro", "FAT32   ", 82),
  mountable("FAT", "-t vfat -o ro", "FAT16   ", 54),
  mountable("FAT", "-t vfat -o ro", "FAT12   ", 54),
  mountable("SquashFS", "-t squashfs -o ro", "hsqs", 0),
  mountable("F2FS", "-t f2fs -o ro,norecovery", "\x10\x20\xf5\xf2", 1024),
  mountable("EROFS", "-t erofs -o ro", "\xe2\xe1\xf5\xe0", 1024),
  mountable("HFS+", "-t hfsplus -o ro", "H+\0\x04", 1024),
  container("APFS", "mount it on macOS", "NXSB", 32),
  container("ReFS", "mount it on Windows", "ReFS\0\0\0\0", 3),
  container("swap", NO_FILES, "SWAPSPACE2", ...SWAP_OFFSETS),
  mountable("Btrfs", "-t btrfs -o ro,rescue=nologreplay", "_BHRfS_M", 65600),
  mountable("ISO 9660", "-t iso9660 -o ro", "\x01CD001", 32768),
  mountable(EXT, "-t ext4 -o ro,noload", "\x53\xef", 1080),
];

/** Reads a few sectors of the range, each once. */
export async function detectFormat(
  device: BlockDevice,
  offsetBytes: number,
  lengthBytes: number,
): Promise<DetectedFormat | undefined> {
  const pages = new Map<number, Buffer>();
  for (const signature of SIGNATURES) {
    for (const at of signature.offsets) {
      if (at + signature.magic.length > lengthBytes) continue;
      const start = at - (at % 4096);
      let page = pages.get(start);
      if (!page) {
        page = Buffer.alloc(Math.min(4096, lengthBytes - start));
        await device.read(offsetBytes + start, page);
        pages.set(start, page);
      }
      if (page.toString("latin1", at - start, at - start + signature.magic.length) === signature.magic) {
        return signature;
      }
    }
  }
  return undefined;
}
