import { createReadStream } from "node:fs";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { invalid, quote } from "../protocol/control/text.js";
import { errorMessage, RetrolunError } from "../protocol/errors.js";
import { isS3Url, openStorage } from "../protocol/storage/open-storage.js";
import type { RemoteOptions, StoreOptions } from "../providers/journal/index.js";
import type { DaemonSettings, RemoteSettings } from "./settings.js";
import { decodeText } from "./text-file.js";

const KEY_BYTES = { min: 32, max: 4096 };
const INTERVAL_MS = { min: 1000, max: 3_600_000 };

/** What the settings mean to the store. */
export async function storeOptions(settings: DaemonSettings): Promise<StoreOptions> {
  return {
    directory: join(settings.data, "store"),
    maxBytes: settings.maxSize,
    cacheBytes: settings.cacheSize,
    remote: await remoteOptions(settings.remote ?? {}),
  };
}

async function remoteOptions({ url, ...given }: RemoteSettings): Promise<RemoteOptions | undefined> {
  const { takeOver, readOnly, localSize, uploadInterval, compress, keyFile } = given;
  if (url === undefined) {
    if (Object.values(given).every((value) => value === undefined)) return undefined;
    throw invalid("settings for a bucket are given without one; add --remote s3://BUCKET/PREFIX");
  }
  if (!isS3Url(url))
    throw invalid("--remote is written s3://BUCKET/PREFIX; the endpoint goes in AWS_ENDPOINT_URL");
  if (takeOver && readOnly) throw invalid("--take-over and --read-only exclude each other");
  if (
    uploadInterval !== undefined &&
    (uploadInterval < INTERVAL_MS.min || uploadInterval > INTERVAL_MS.max)
  ) {
    throw invalid("--upload-interval must be between 1s and 1h");
  }
  return {
    key: keyFile === undefined ? undefined : await readKey(keyFile),
    storage: await openStorage(url),
    role: readOnly ? "reader" : takeOver ? "take-over" : "writer",
    localBytes: localSize,
    intervalMs: uploadInterval,
    compress,
  };
}

/** A key that is text counts without the white space around it, however an editor has saved the file. */
async function readKey(path: string): Promise<Buffer> {
  const refuse = (why: string): RetrolunError =>
    new RetrolunError(
      "INVALID_KEY",
      `the key file ${quote(path)} ${why}; "openssl rand -hex 32" prints a good key`,
    );
  const bytes = await buffer(createReadStream(path, { end: KEY_BYTES.max })).catch((error) => {
    throw refuse(`cannot be read (${errorMessage(error)})`);
  });
  if (bytes.length > KEY_BYTES.max) throw refuse(`is longer than ${KEY_BYTES.max} bytes`);
  const key = plainText(bytes) ?? bytes;
  if (key.length < KEY_BYTES.min) throw refuse(`holds fewer than ${KEY_BYTES.min} bytes`);
  return key;
}

function plainText(bytes: Buffer): Buffer | undefined {
  try {
    const text = decodeText(bytes).trim();
    return /^[\t\n -~]*$/.test(text) ? Buffer.from(text) : undefined;
  } catch {
    return undefined;
  }
}
