import type { BlockDevice } from "../../block-device.js";
import { damagedFilesystem } from "../file-tree.js";
import { ReadCache } from "../read-cache.js";
import { chainCrc, crc16, littleEndian, withZeroes } from "./checksums.js";
import { SUPERBLOCK_OFFSET_BYTES, type Superblock } from "./superblock.js";

const CACHE_BYTES = 16 * 2 ** 20;
const DESCRIPTOR_CHECKSUM_AT = 0x1e;

/** Newer contents of some blocks, from the journal. */
export interface Overlay {
  has(block: number): boolean;
  read(block: number): Promise<Buffer>;
}

/** Where on its device a filesystem lies. */
export interface Region {
  readonly device: BlockDevice;
  readonly offsetBytes: number;
  readonly lengthBytes: number;
}

/** A filesystem's blocks and block groups. */
export class Volume {
  private readonly cache = new ReadCache<number, Buffer>(CACHE_BYTES, (block) => block.length);

  constructor(
    readonly region: Region,
    readonly superblock: Superblock,
    readonly overlay?: Overlay,
  ) {
    const neededBytes = superblock.blockCount * superblock.blockBytes;
    if (neededBytes > region.lengthBytes) {
      throw damagedFilesystem(`it takes ${neededBytes} bytes, but only ${region.lengthBytes} are there`);
    }
  }

  /** Where a run of blocks starts on the device. */
  deviceOffset(block: number, count = 1): number {
    if (block + count > this.superblock.blockCount) {
      throw damagedFilesystem(`block ${block + count - 1} is past its end`);
    }
    return this.region.offsetBytes + block * this.superblock.blockBytes;
  }

  /** The buffer is shared: leave it unchanged. */
  readBlock(block: number): Promise<Buffer> {
    return this.cache.get(block, async () => {
      if (this.overlay?.has(block)) return this.overlay.read(block);
      const bytes = Buffer.allocUnsafeSlow(this.superblock.blockBytes);
      await this.region.device.read(this.deviceOffset(block), bytes);
      return bytes;
    });
  }

  async inodeTableBlock(group: number): Promise<number> {
    const { blockBytes, descriptorBytes } = this.superblock;
    const perBlock = blockBytes / descriptorBytes;
    const block = await this.readBlock(this.descriptorBlock(Math.floor(group / perBlock), perBlock));
    const start = (group % perBlock) * descriptorBytes;
    const descriptor = block.subarray(start, start + descriptorBytes);
    const checksum = this.descriptorChecksum(group, descriptor);
    if (checksum !== undefined && checksum !== descriptor.readUInt16LE(DESCRIPTOR_CHECKSUM_AT)) {
      throw damagedFilesystem(`the descriptor of group ${group} fails its checksum`);
    }
    return (
      descriptor.readUInt32LE(0x8) + (descriptorBytes > 32 ? descriptor.readUInt32LE(0x28) * 2 ** 32 : 0)
    );
  }

  private descriptorBlock(index: number, groupsPerBlock: number): number {
    const { superblock } = this;
    // Not `firstDataBlock + 1`: under bigalloc that is 0 even where the superblock is block 1.
    const afterSuperblock = Math.floor(SUPERBLOCK_OFFSET_BYTES / superblock.blockBytes) + 1;
    if (index === 0 || index < superblock.firstMetaGroup) return afterSuperblock + index;
    const group = index * groupsPerBlock;
    const groupStart = superblock.firstDataBlock + group * superblock.blocksPerGroup;
    return groupStart + (superblock.hasBackupIn(group) ? 1 : 0);
  }

  private descriptorChecksum(group: number, descriptor: Buffer): number | undefined {
    const { checksumSeed, groupCrc16, uuid } = this.superblock;
    if (checksumSeed !== undefined) {
      return chainCrc(checksumSeed, group, withZeroes(descriptor, DESCRIPTOR_CHECKSUM_AT, 2)) & 0xffff;
    }
    if (!groupCrc16) return undefined;
    const around = [descriptor.subarray(0, DESCRIPTOR_CHECKSUM_AT), descriptor.subarray(32)];
    return crc16(Buffer.concat([uuid, littleEndian(group), ...around]));
  }
}
