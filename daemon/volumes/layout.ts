import { invalid } from "../../protocol/control/text.js";

export interface LunExtent {
  readonly lun: string;
  readonly offsetBytes: number;
  readonly lengthBytes: number;
}

/** Where a volume's bytes lie. */
export interface Layout {
  readonly extents: readonly LunExtent[];
  /** So many bytes are taken from each extent in turn. Without it, the extents follow one another. */
  readonly stripeBytes?: number;
}

export function lunsOf({ extents }: Layout): string[] {
  return [...new Set(extents.map(({ lun }) => lun))];
}

export function sizeOf({ extents }: Layout): number {
  return extents.reduce((sum, { lengthBytes }) => sum + lengthBytes, 0);
}

export function endOf({ offsetBytes, lengthBytes }: LunExtent): number {
  return offsetBytes + lengthBytes;
}

export function overlap(one: LunExtent, other: LunExtent): boolean {
  return one.lun === other.lun && one.offsetBytes < endOf(other) && other.offsetBytes < endOf(one);
}

export function formatExtent({ lun, offsetBytes, lengthBytes }: LunExtent): string {
  return `${lun}:${offsetBytes}:${lengthBytes}`;
}

export function checkLayout(layout: Layout, lunBytes: (lun: string) => number): void {
  const { extents, stripeBytes } = layout;
  for (const [index, extent] of extents.entries()) {
    const sizeBytes = lunBytes(extent.lun);
    if (extent.lengthBytes === 0) throw invalid(`extent ${formatExtent(extent)} is empty; give it a length`);
    if (endOf(extent) > sizeBytes)
      throw invalid(
        `extent ${formatExtent(extent)} ends outside its LUN, which has ${sizeBytes} bytes; make it fit`,
      );
    const other = extents.slice(0, index).find((earlier) => overlap(earlier, extent));
    if (other)
      throw invalid(`extents ${formatExtent(other)} and ${formatExtent(extent)} overlap; use each byte once`);
    if (
      stripeBytes &&
      (extent.lengthBytes !== extents[0]!.lengthBytes || extent.lengthBytes % stripeBytes !== 0)
    )
      throw invalid("a striped volume's extents need one length, which is a multiple of the stripe");
  }
  if (!Number.isSafeInteger(sizeOf(layout))) throw invalid("the volume is too large; sizes stay below 8 PiB");
}
