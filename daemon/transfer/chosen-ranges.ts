import type { Extent } from "../../protocol/block-device.js";
import { invalid, quote } from "../../protocol/control/text.js";
import { parseSize } from "../../protocol/control/values.js";
import type { CopySource } from "../../protocol/copy.js";
import { RetrolunError } from "../../protocol/errors.js";

export interface Span {
  readonly start: number;
  readonly end: number;
}

/** Reads `OFFSET:LENGTH`. */
export function parseSpan(text: string): Span {
  const [start, length, ...rest] = text.split(":").map(parseSize);
  if (!length || rest.length > 0) throw invalid(`${quote(text)} is not a range; write it like 1G:64k`);
  return { start: start!, end: start! + length };
}

/** The device with zeroes everywhere outside the spans, which may overlap and come in any order. */
export function onlyWithin(device: CopySource, given: readonly Span[]): CopySource {
  const spans = given.toSorted((one, other) => one.start - other.start);
  const outside = spans.find(({ end }) => end > device.sizeBytes);
  if (outside) {
    const message = `the range at ${outside.start} passes the end of the backup, at ${device.sizeBytes}; shorten it`;
    throw new RetrolunError("OUT_OF_RANGE", message);
  }
  return {
    sizeBytes: device.sizeBytes,
    async read(offsetBytes, target): Promise<void> {
      target.fill(0);
      for (const { start, end } of spans) {
        const from = Math.max(start, offsetBytes) - offsetBytes;
        const to = Math.min(end - offsetBytes, target.length);
        if (from < to) await device.read(offsetBytes + from, target.subarray(from, to));
      }
    },
    async extents(offsetBytes, lengthBytes): Promise<Extent[]> {
      const { start = Infinity, end = Infinity } = spans.find((span) => span.end > offsetBytes) ?? {};
      if (start <= offsetBytes) return device.extents(offsetBytes, Math.min(lengthBytes, end - offsetBytes));
      return [{ lengthBytes: Math.min(lengthBytes, start - offsetBytes), hole: true, zero: true }];
    },
  };
}
