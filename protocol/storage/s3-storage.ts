import { createHash } from "node:crypto";
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import {
  DeleteObjectCommand,
  GetObjectCommand,
  ListObjectsV2Command,
  PutObjectCommand,
  S3Client,
  type S3ClientConfig,
} from "@aws-sdk/client-s3";
import { errorCode, errorMessage, RetrolunError } from "../errors.js";
import type { ObjectPage, ObjectStorage } from "./object-storage.js";

const HASH_SLICE_BYTES = 1024 * 1024;
const CONNECT_TIMEOUT_MS = 5000;
/** Without a byte in either direction. */
const IDLE_TIMEOUT_MS = 30_000;
const CONFLICT_TRIES = 5;
const PASSING_STATUSES = [408, 409, 429];

function statusOf(error: unknown): number | undefined {
  return (error as { $metadata?: { httpStatusCode?: number } }).$metadata?.httpStatusCode;
}

/** In slices: the SDK would hash a whole segment in one turn of the event loop. */
async function sha256(content: Buffer): Promise<string> {
  const hash = createHash("sha256");
  for (let start = 0; start < content.length; start += HASH_SLICE_BYTES) {
    if (start > 0) await nextTurn();
    hash.update(content.subarray(start, start + HASH_SLICE_BYTES));
  }
  return hash.digest("hex");
}

/** Objects under `s3://bucket/prefix`. The endpoint, region and credentials come from the usual AWS settings. */
export class S3Storage implements ObjectStorage {
  readonly location: string;
  private readonly bucket: string;
  private readonly prefix: string;
  private readonly client: S3Client;
  private readonly requests = new Set<AbortController>();
  private isClosed = false;

  constructor(url: string, config: S3ClientConfig = {}) {
    const [, bucket, path = ""] = /^s3:\/\/([\w.-]{1,255})(?:\/(.{0,768}))?$/is.exec(url) ?? [];
    const parts = path.split("/").filter((part) => part !== "");
    if (!bucket || parts.some((part) => part === "." || part === "..")) {
      // The text is not repeated, in case it holds a password.
      throw new RetrolunError(
        "INVALID_ARGUMENT",
        "a bucket is written s3://BUCKET/PREFIX; the endpoint goes in AWS_ENDPOINT_URL",
      );
    }
    this.bucket = bucket;
    this.prefix = parts.map((part) => `${part}/`).join("");
    this.location = ["s3:/", bucket, ...parts].join("/");
    const { env } = process;
    const hasOwnEndpoint = Boolean(config.endpoint ?? env.AWS_ENDPOINT_URL_S3 ?? env.AWS_ENDPOINT_URL);
    this.client = new S3Client({
      // Ceph and MinIO seldom have a name for each bucket, or a region.
      ...(hasOwnEndpoint && {
        forcePathStyle: true,
        region: env.AWS_REGION ?? env.AWS_DEFAULT_REGION ?? "us-east-1",
      }),
      // Older servers reject the newer checksum headers. The signed SHA-256 covers each upload instead.
      requestChecksumCalculation: "WHEN_REQUIRED",
      responseChecksumValidation: "WHEN_REQUIRED",
      requestHandler: { connectionTimeout: CONNECT_TIMEOUT_MS, socketTimeout: IDLE_TIMEOUT_MS },
      ...config,
    });
  }

  async put(key: string, content: Buffer): Promise<void> {
    await this.write(key, content, undefined).catch((error) => this.fail(error, "CANNOT_WRITE"));
  }

  async putIfAbsent(key: string, content: Buffer): Promise<boolean> {
    for (let tries = 1; ; tries++) {
      try {
        await this.write(key, content, "*");
        return true;
      } catch (error) {
        // The SDK repeats a request whose answer was lost, and the repeat then meets our own object.
        if (statusOf(error) === 412) return (await this.get(key))?.equals(content) ?? false;
        if (statusOf(error) !== 409 || tries === CONFLICT_TRIES) this.fail(error, "CANNOT_WRITE");
        await sleep(50 * tries);
      }
    }
  }

  async get(key: string, range?: { offsetBytes: number; lengthBytes: number }): Promise<Buffer | undefined> {
    const Range =
      range && `bytes=${range.offsetBytes}-${range.offsetBytes + Math.max(1, range.lengthBytes) - 1}`;
    try {
      return await this.request(async (abortSignal) => {
        const answer = await this.client.send(new GetObjectCommand({ ...this.address(key), Range }), {
          abortSignal,
        });
        const bytes = await answer.Body!.transformToByteArray();
        if (bytes.length < (answer.ContentLength ?? 0)) throw new Error("the answer was cut short");
        const start = range && !answer.ContentRange ? range.offsetBytes : 0;
        return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).subarray(
          start,
          start + (range?.lengthBytes ?? Infinity),
        );
      });
    } catch (error) {
      if ((error as Error).name === "NoSuchKey") return undefined;
      return statusOf(error) === 416 ? Buffer.alloc(0) : this.fail(error, "REMOTE_REFUSED");
    }
  }

  async list(prefix: string, next?: string): Promise<ObjectPage> {
    const command = new ListObjectsV2Command({
      Bucket: this.bucket,
      Prefix: this.prefix + prefix,
      ContinuationToken: next,
    });
    const page = await this.request((abortSignal) => this.client.send(command, { abortSignal })).catch(
      (error) => this.fail(error, "REMOTE_REFUSED"),
    );
    const objects = (page.Contents ?? []).map(({ Key, Size }) => ({
      key: Key!.slice(this.prefix.length),
      sizeBytes: Size ?? 0,
    }));
    return page.IsTruncated ? { objects, next: page.NextContinuationToken! } : { objects };
  }

  async delete(key: string): Promise<void> {
    const command = new DeleteObjectCommand(this.address(key));
    await this.request((abortSignal) => this.client.send(command, { abortSignal })).catch((error) =>
      this.fail(error, "CANNOT_WRITE"),
    );
  }

  close(): void {
    this.isClosed = true;
    for (const request of this.requests) request.abort();
    this.client.destroy();
  }

  private address(key: string): { Bucket: string; Key: string } {
    return { Bucket: this.bucket, Key: this.prefix + key };
  }

  private async write(key: string, content: Buffer, IfNoneMatch: string | undefined): Promise<void> {
    const digest = await sha256(content);
    const command = new PutObjectCommand({ ...this.address(key), Body: content, IfNoneMatch });
    command.middlewareStack.add(
      (next) => (call) => {
        (call.request as { headers: Record<string, string> }).headers["x-amz-content-sha256"] = digest;
        return next(call);
      },
      { step: "build" },
    );
    await this.request((abortSignal) => this.client.send(command, { abortSignal }));
  }

  private async request<T>(send: (signal: AbortSignal) => Promise<T>): Promise<T> {
    if (this.isClosed) throw new Error("the connection is closed");
    const request = new AbortController();
    this.requests.add(request);
    return send(request.signal).finally(() => this.requests.delete(request));
  }

  /** Only an error's name is passed on from a server, whose own text may quote the access key. */
  private fail(error: unknown, refusedReason: string): never {
    const status = statusOf(error);
    const { name } = error as Error;
    if (name === "CredentialsProviderError" || errorMessage(error) === "Region is missing") {
      const lacking = name === "Error" ? "AWS_REGION" : "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY";
      throw new RetrolunError(refusedReason, `cannot use ${this.location}: set ${lacking}, or AWS_PROFILE`);
    }
    if (status === undefined) {
      const cause = errorCode(error) ?? errorMessage(error);
      throw new RetrolunError(
        "REMOTE_UNAVAILABLE",
        `cannot reach ${this.location} (${cause}); check the endpoint`,
      );
    }
    const answer = `${this.location} answered ${status} ${/^\w{1,64}$/.test(name) ? name : ""}`.trim();
    if (status !== 501 && (status >= 500 || PASSING_STATUSES.includes(status)))
      throw new RetrolunError("REMOTE_UNAVAILABLE", answer);
    throw new RetrolunError(refusedReason, `${answer}; check the bucket, the credentials and their rights`);
  }
}
