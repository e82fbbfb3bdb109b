import { RetrolunError } from "../errors.js";

const MAX_QUOTED_CHARACTERS = 300;

/** Text from an image, made safe for one line of a terminal. */
export function quoted(text: string): string {
  const short = text.length > MAX_QUOTED_CHARACTERS ? `${text.slice(0, MAX_QUOTED_CHARACTERS)}...` : text;
  return JSON.stringify(short).replace(
    /[\p{Cc}\p{Cf}]/gu,
    (code) => `\\u{${code.codePointAt(0)!.toString(16)}}`,
  );
}

export function corrupt(path: string, what: string): RetrolunError {
  return new RetrolunError(
    "IMAGE_CORRUPT",
    `${quoted(path)} is corrupt: ${what}; get another copy, or examine it with qemu-img check`,
  );
}

export function truncated(path: string, what: string): RetrolunError {
  return new RetrolunError("IMAGE_TRUNCATED", `${quoted(path)} is cut short: ${what}; copy it again`);
}

export function unsupported(path: string, what: string): RetrolunError {
  return new RetrolunError(
    "IMAGE_UNSUPPORTED",
    `${quoted(path)} uses ${what}, which is not supported; convert it to raw or plain qcow2 first`,
  );
}

export function encrypted(path: string): RetrolunError {
  return new RetrolunError("IMAGE_ENCRYPTED", `${quoted(path)} is encrypted; decrypt it first`);
}

export function overLimit(path: string, what: string): RetrolunError {
  return new RetrolunError("IMAGE_LIMIT", `${quoted(path)} is over a limit: ${what}`);
}
