import { isUtf8 } from "node:buffer";

const UNPRINTABLE = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu;

function hexEscaped(bytes: Buffer): string {
  return bytes.toString("hex").replace(/../g, "\\x$&");
}

/** Text that is safe on a terminal: control characters and bytes that are not UTF-8 become `\xNN`. */
export function displayName(name: Buffer): string {
  if (isUtf8(name)) return name.toString().replace(UNPRINTABLE, (match) => hexEscaped(Buffer.from(match)));
  let text = "";
  for (let at = 0; at < name.length; ) {
    const length = [1, 2, 3, 4].find((tried) => isUtf8(name.subarray(at, at + tried)));
    text += length ? displayName(name.subarray(at, at + length)) : hexEscaped(name.subarray(at, at + 1));
    at += length ?? 1;
  }
  return text;
}

/** Undoes the escapes of `displayName`. */
export function unescapeName(name: Buffer): Buffer {
  const bytes = name
    .toString("latin1")
    .replace(/\\x([0-9a-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
  return Buffer.from(bytes, "latin1");
}

/** Whether the name, joined to a directory, names an entry of that very directory. */
export function isSafeName(name: Buffer): boolean {
  return !/^\.{0,2}$|[/\0]/.test(name.toString("latin1"));
}
