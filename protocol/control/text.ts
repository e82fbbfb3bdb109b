import { RetrolunError } from "../errors.js";

const MAX_QUOTED_LENGTH = 200;

/** Spells out what a terminal would obey or hide: control characters, line breaks and direction marks. */
export function visible(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** A user's text inside a message. */
export function quote(text: string): string {
  return `"${visible(text.length > MAX_QUOTED_LENGTH ? `${text.slice(0, MAX_QUOTED_LENGTH)}...` : text)}"`;
}

/** One word of a command that a user may paste into a shell. */
export function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

/** Something that was spelled wrongly, whatever the daemon holds. */
export function invalid(message: string): RetrolunError {
  return new RetrolunError("INVALID_PARAMS", message);
}
