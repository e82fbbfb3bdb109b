import type { Readable } from "node:stream";
import { RetrolunError } from "../errors.js";

const NEWLINE = 0x0a;

/** The stream's lines; the last needs no newline. The stream is read only as fast as they are taken. */
export async function* readLines(stream: Readable, maxLineBytes: number): AsyncGenerator<Buffer> {
  let parts: Buffer[] = [];
  let heldBytes = 0;
  const hold = (part: Buffer): void => {
    parts.push(part);
    heldBytes += part.length;
    if (heldBytes <= maxLineBytes) return;
    throw new RetrolunError(
      "MESSAGE_TOO_LARGE",
      `a message has at most ${maxLineBytes} bytes; send less at once`,
    );
  };
  for await (let chunk of stream.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    for (let end = chunk.indexOf(NEWLINE); end >= 0; end = chunk.indexOf(NEWLINE)) {
      hold(chunk.subarray(0, end));
      yield Buffer.concat(parts);
      parts = [];
      heldBytes = 0;
      chunk = chunk.subarray(end + 1);
    }
    hold(chunk);
  }
  if (heldBytes > 0) yield Buffer.concat(parts);
}
