export interface StatusExtent {
  readonly lengthBytes: number;
  readonly flags: number;
}

/** The extents up to `limitBytes`, with equal neighbours joined: no empty ones, and at most `maxCount`. */
export function clipExtents(
  extents: readonly StatusExtent[],
  limitBytes: number,
  maxCount: number = extents.length,
): StatusExtent[] {
  const clipped: { lengthBytes: number; flags: number }[] = [];
  let remainingBytes = limitBytes;
  for (const extent of extents) {
    const lengthBytes = Math.min(extent.lengthBytes, remainingBytes);
    if (lengthBytes <= 0) continue;
    const last = clipped.at(-1);
    if (last?.flags === extent.flags) last.lengthBytes += lengthBytes;
    else if (clipped.length < maxCount) clipped.push({ lengthBytes, flags: extent.flags });
    else break;
    remainingBytes -= lengthBytes;
  }
  return clipped;
}
