import { DirectoryStorage } from "./directory-storage.js";
import type { ObjectStorage } from "./object-storage.js";

export function isS3Url(location: string): boolean {
  return /^s3:\/\//i.test(location);
}

/** `s3://bucket/prefix` or a directory. The SDK is large, so it is loaded only for the first. */
export async function openStorage(location: string): Promise<ObjectStorage> {
  if (!isS3Url(location)) return new DirectoryStorage(location);
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= "true";
  const { S3Storage } = await import("./s3-storage.js");
  return new S3Storage(location);
}
