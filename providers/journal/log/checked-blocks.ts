import type { Completion } from "../../../protocol/block-device.js";
import { DeviceError } from "../../../protocol/errors.js";
import { appended, settle } from "../../../protocol/tasks.js";
import { Pacer } from "../../disk/pacer.js";
import { blockAt, blockChecksum, extendChecksum, ZERO_BLOCK_CHECKSUM } from "./checksum.js";
import type { Log } from "./log.js";
import { BLOCK_BYTES, FIRST_ADDRESS, segmentName } from "./segment.js";

/** Addresses with the checksums that their blocks must have. What is no address reads as zeroes. */
export interface BlockList {
  readonly addresses: Float64Array;
  readonly checksums: Uint32Array;
}

/** The only way from addresses to data that leaves the store: nothing passes unchecked. */
export class CheckedBlocks {
  /** Given blocks that could not be read, resolves to whether another copy is now in their place. */
  mend: ((addresses: number[], failure: unknown) => Promise<boolean>) | undefined;

  constructor(private readonly log: Log) {}

  readOne(address: number, checksum: number, target: Buffer, pacer: Pacer): Completion {
    const list = { addresses: Float64Array.of(address), checksums: Uint32Array.of(checksum) };
    return this.read(list, 0, target, pacer);
  }

  /** Fills `target` from the list's entries, from `first` on, with one read for each run of addresses. */
  read(list: BlockList, first: number, target: Buffer, pacer: Pacer, mayMend = true): Completion {
    const { addresses, checksums } = list;
    const end = first + target.length / BLOCK_BYTES;
    let expected = 0;
    let hasData = false;
    let reads: Promise<void>[] | undefined;
    try {
      for (let index = first; index < end; ) {
        const runStart = index;
        const address = addresses[index]!;
        if (address < FIRST_ADDRESS) {
          do expected = extendChecksum(expected, ZERO_BLOCK_CHECKSUM);
          while (++index < end && addresses[index]! < FIRST_ADDRESS);
          target.fill(0, (runStart - first) * BLOCK_BYTES, (index - first) * BLOCK_BYTES);
          continue;
        }
        do expected = extendChecksum(expected, checksums[index]!);
        while (++index < end && addresses[index] === address + index - runStart);
        hasData = true;
        const reading = this.log.readBlocks(
          address,
          blockAt(target, runStart - first, index - runStart),
          pacer,
        );
        if (reading) reads = appended(reads, reading);
      }
    } catch (error) {
      reads = appended(reads, Promise.reject(error));
    }
    if (!reads && (!hasData || blockChecksum(target) === expected)) return undefined;
    // A live map may change while the reads are under way, so keep what was asked for.
    const asked = { addresses: addresses.slice(first, end), checksums: checksums.slice(first, end) };
    return this.finish(reads ?? [], expected, asked, target, mayMend);
  }

  private async finish(
    reads: Promise<void>[],
    expected: number,
    asked: BlockList,
    target: Buffer,
    mayMend: boolean,
  ): Promise<void> {
    let failure: unknown;
    try {
      await (reads.length === 1 ? reads[0] : settle(reads));
      if (blockChecksum(target) === expected) return;
    } catch (error) {
      failure = error;
    }
    const bad = asked.addresses.filter(
      (entry, index) =>
        entry >= FIRST_ADDRESS && blockChecksum(blockAt(target, index)) !== asked.checksums[index],
    );
    if (mayMend && (await this.mend?.([...bad], failure)))
      return this.read(asked, 0, target, new Pacer(), false);
    if (failure !== undefined) throw failure;
    const name = segmentName(this.log.segments.holding(bad[0]!).segment);
    throw new DeviceError("EIO", `block ${bad[0]} in journal file ${name} is damaged; run "retrolun scrub"`);
  }
}
