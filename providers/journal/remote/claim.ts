/**
 * Who may write to a bucket. Manifests are numbered and each is written only if its number is free, so of two
 * writers only one can publish the next. Taking over publishes one, which is never deleted: it stands exactly
 * where the former writer must write next, however long that writer sleeps.
 */
import { randomUUID } from "node:crypto";
import { join } from "node:path";
import { errorMessage, RetrolunError } from "../../../protocol/errors.js";
import { settle } from "../../../protocol/tasks.js";
import { writeWhole } from "../catalog/catalog-file.js";
import { isCatalogName } from "../catalog/catalog-files.js";
import type { StoreDirectory } from "../directory.js";
import { type Bucket, type Manifest, ObjectMissing } from "./bucket.js";

export const BINDING_KEY = "remote";
const TAKE_OVER_PREFIX = "take-over:";
const MAX_TRIES = 50;
const PARALLEL_DOWNLOADS = 8;

/** The catalog's row about its bucket. It is durable before a manifest with one of its nonces is written. */
export interface Binding {
  readonly location: string;
  /** Of the last manifest known to be published, and of those tried since. */
  readonly nonces: readonly string[];
}

export function isOurs(manifest: Manifest | undefined, binding: Binding | undefined): boolean {
  return manifest === undefined || (binding?.nonces.includes(manifest.nonce) ?? false);
}

/** A writer's first manifest stays for ever: a rival that it beat may still try that number. */
export function isFence({ number, nonce }: Manifest): boolean {
  return number === 1 || nonce.startsWith(TAKE_OVER_PREFIX);
}

export function takenOver(location: string): RetrolunError {
  const message = `another daemon has taken over ${location}, so this one takes no more writes; to take it back, start with --take-over on an empty data directory`;
  return new RetrolunError("REMOTE_TAKEN_OVER", message);
}

export function heldByAnother(location: string): RetrolunError {
  const message = `${location} already holds a store; on an empty data directory, use --take-over to become its writer or --read-only to read it`;
  return new RetrolunError("REMOTE_IN_USE", message);
}

export function holdsNoStore(location: string): RetrolunError {
  return new RetrolunError("REMOTE_EMPTY", `${location} holds no store; check the bucket and the prefix`);
}

/** Fences the bucket's writer out. Resolves to the new manifest, which has the content of the last. */
export async function fence(bucket: Bucket): Promise<Manifest> {
  const nonce = TAKE_OVER_PREFIX + randomUUID();
  for (let tries = 0; tries < MAX_TRIES; tries++) {
    const latest = await bucket.latest();
    if (!latest) throw holdsNoStore(bucket.storage.location);
    const manifest = { ...latest, number: latest.number + 1, nonce };
    // The number may have been free only because the writer had used and deleted it meanwhile.
    if ((await bucket.publish(manifest))?.nonce === nonce && (await bucket.latest())?.nonce === nonce)
      return manifest;
  }
  throw new RetrolunError(
    "REMOTE_IN_USE",
    `the writer of ${bucket.storage.location} kept publishing first; try again`,
  );
}

/** Fetches those of the manifest's catalog files that the directory lacks. */
export async function downloadCatalog(
  bucket: Bucket,
  manifest: Manifest,
  { disk, catalogPath }: StoreDirectory,
): Promise<void> {
  const present = new Set(await disk.list(catalogPath));
  const download = async (key: string): Promise<void> => {
    const name = key.slice(key.indexOf("/") + 1, key.lastIndexOf("."));
    if (!isCatalogName(name))
      throw new RetrolunError("STORE_DAMAGED", `the bucket's manifest names ${JSON.stringify(key)}`);
    if (present.has(name)) return;
    await writeWhole(disk, join(catalogPath, name), async (file) => {
      let position = 0;
      for await (const frame of bucket.download(key)) {
        await file.write(frame, position);
        position += frame.length;
      }
    });
  };
  for (let first = 0; first < manifest.catalog.length; first += PARALLEL_DOWNLOADS) {
    await settle(manifest.catalog.slice(first, first + PARALLEL_DOWNLOADS).map(download));
  }
}

/** For a reader, whose writer may delete a manifest's files at any time after publishing the next. */
export async function downloadLatestCatalog(
  bucket: Bucket,
  directory: StoreDirectory,
  knownNumber?: number,
): Promise<Manifest> {
  for (let lost: [number, ObjectMissing] | undefined; ; ) {
    const manifest = await bucket.latest();
    if (!manifest) throw holdsNoStore(bucket.storage.location);
    if (manifest.number === lost?.[0]) throw new RetrolunError("STORE_DAMAGED", errorMessage(lost[1]));
    try {
      if (manifest.number !== knownNumber) await downloadCatalog(bucket, manifest, directory);
      return manifest;
    } catch (error) {
      if (!(error instanceof ObjectMissing)) throw error;
      lost = [manifest.number, error];
    }
  }
}
