import { constants, type FileHandle, open, realpath } from "node:fs/promises";
import { dirname, resolve } from "node:path";
import { errorMessage, RetrolunError } from "../errors.js";
import { syncAndClose } from "../filesystems/sync.js";
import type { ControlClient } from "./client.js";
import type { Result } from "./methods/index.js";
import type { Attributes } from "./points.js";
import { quote } from "./text.js";

export interface FileBookmark {
  /** The LUN that holds the file's filesystem. */
  readonly target: string;
  readonly file: string;
  /** The handle that the file was written through, if it is still open. It is closed, also on failure. */
  readonly handle?: FileHandle;
  /** The `path` attribute. By default the file's absolute path. */
  readonly path?: string;
  readonly attributes?: Attributes;
  readonly pin?: boolean;
}

/** Makes a file and its name durable, then bookmarks the LUN with the file's path and next version. */
export async function bookmarkFile(
  client: ControlClient,
  request: FileBookmark,
): Promise<Result<"bookmark.version">> {
  const { target, file, handle, path = resolve(file), attributes, pin } = request;
  try {
    await syncAndClose(handle ?? (await openToSync(file)));
    await syncAndClose(await openToSync(dirname(await realpath(file))));
  } catch (cause) {
    const message = `cannot make ${quote(file)} durable (${errorMessage(cause)}); no bookmark was added`;
    throw new RetrolunError("FILE_NOT_SYNCED", message, { cause });
  }
  return client.call("bookmark.version", { target, path, attributes, pin });
}

/** Without blocking, or a named pipe would be waited on for ever. */
function openToSync(path: string): Promise<FileHandle> {
  return open(path, constants.O_RDONLY | constants.O_NONBLOCK);
}
