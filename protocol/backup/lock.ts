/**
 * Everyone writes an own lock object and then looks at the others', so of two rivals at least one sees
 * the other and steps back. A lock is renewed while held. Others remove it once it has expired or its
 * process is known to be dead, and its holder confirms that it is still there before each final step.
 */
import { randomBytes } from "node:crypto";
import { readFile, readlink } from "node:fs/promises";
import { hostname } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { z } from "zod";
import { errorCode, RetrolunError } from "../errors.js";
import { displayName } from "../filesystems/names.js";
import { listObjects, type ObjectStorage } from "../storage/object-storage.js";
import { encodeDocument, readDocument } from "./document.js";
import { DamagedObjectError, onlyDamage } from "./errors.js";

const RENEW_MS = 30_000;
/** The rest of the time to expiry allows for clocks that differ between machines. */
const TRUSTED_MS = 5 * 60_000;
const EXPIRY_MS = 10 * 60_000;
const LOCK_KEY = /^locks\/[0-9a-f]{16}\.json$/;

const holderSchema = z.object({
  operation: z.string(),
  exclusive: z.boolean(),
  host: z.string(),
  /** Equal for processes that can see each other's ids. */
  processSpace: z.string().optional(),
  pid: z.int().min(1),
  renewedMs: z.number(),
});
type Holder = z.infer<typeof holderSchema>;

export interface LockContext {
  readonly storage: ObjectStorage;
  readonly lockWaitMs: number;
  now(): number;
}

export interface LockRequest {
  readonly operation: string;
  readonly exclusive: boolean;
  readonly signal: AbortSignal | undefined;
}

async function ownProcessSpace(): Promise<string | undefined> {
  try {
    const boot = await readFile("/proc/sys/kernel/random/boot_id", "utf8");
    return `${boot.trim()} ${await readlink("/proc/self/ns/pid")}`;
  } catch {
    return undefined;
  }
}

function isDead(pid: number): boolean {
  try {
    process.kill(pid, 0);
    return false;
  } catch (error) {
    return errorCode(error) === "ESRCH";
  }
}

export class Lock {
  private readonly key = `locks/${randomBytes(8).toString("hex")}.json`;
  private renewedMs = 0;
  private renewal: Promise<void> = Promise.resolve();
  private timer: NodeJS.Timeout | undefined;

  private constructor(
    private readonly context: LockContext,
    private readonly holder: Omit<Holder, "renewedMs">,
  ) {}

  static async acquire(context: LockContext, { operation, exclusive, signal }: LockRequest): Promise<Lock> {
    const processSpace = await ownProcessSpace();
    const lock = new Lock(context, {
      operation,
      exclusive,
      host: hostname(),
      processSpace,
      pid: process.pid,
    });
    const giveUpAt = performance.now() + context.lockWaitMs;
    for (let pauseMs = 20; ; pauseMs = Math.min(pauseMs * 2, 1000)) {
      signal?.throwIfAborted();
      const rival = await lock.attempt();
      if (!rival) return lock;
      if (performance.now() >= giveUpAt) {
        const who = displayName(Buffer.from(`${rival.operation} (process ${rival.pid} on ${rival.host})`));
        throw new RetrolunError(
          "REPOSITORY_LOCKED",
          `the repository is in use by ${who}; try again when that ends, or in 10 minutes if it has died`,
        );
      }
      await sleep(pauseMs * (0.5 + Math.random()));
    }
  }

  /** Fails unless the lock has been held without a gap. */
  async confirm(): Promise<void> {
    const present = await this.context.storage.get(this.key);
    if (present && Math.abs(this.context.now() - this.renewedMs) < TRUSTED_MS) return;
    throw new RetrolunError(
      "LOCK_LOST",
      "the lock on the repository was lost, after a long pause or a change of the clock; run the command again",
    );
  }

  /** A lock that cannot be removed expires. */
  async release(): Promise<void> {
    clearInterval(this.timer);
    await this.renewal;
    await this.context.storage.delete(this.key).catch(() => undefined);
  }

  private async attempt(): Promise<Holder | undefined> {
    try {
      await this.write();
      const rival = await this.findRival();
      if (rival) await this.release();
      else this.timer = setInterval(() => this.renew(), RENEW_MS).unref();
      return rival;
    } catch (error) {
      await this.release();
      throw error;
    }
  }

  private renew(): void {
    // A renewal that fails is made up by the next one, or else shows in `confirm`.
    this.renewal = this.renewal
      .then(() => this.confirm())
      .then(() => this.write())
      .catch(() => undefined);
  }

  private async write(): Promise<void> {
    const renewedMs = this.context.now();
    await this.context.storage.put(this.key, encodeDocument({ ...this.holder, renewedMs }));
    this.renewedMs = renewedMs;
  }

  private async findRival(): Promise<Holder | undefined> {
    const { storage } = this.context;
    for await (const { key } of listObjects(storage, "locks/")) {
      if (key === this.key || !LOCK_KEY.test(key)) continue;
      const other = await readDocument(storage, key, holderSchema).catch(onlyDamage);
      if (other instanceof DamagedObjectError || (other && this.isStale(other))) await storage.delete(key);
      else if (other && (other.exclusive || this.holder.exclusive)) return other;
    }
    return undefined;
  }

  private isStale(other: Holder): boolean {
    if (Math.abs(this.context.now() - other.renewedMs) > EXPIRY_MS) return true;
    const { host, processSpace } = this.holder;
    return (
      processSpace !== undefined &&
      other.processSpace === processSpace &&
      other.host === host &&
      isDead(other.pid)
    );
  }
}

export async function withLock<T>(
  context: LockContext,
  request: LockRequest,
  work: (lock: Lock) => Promise<T>,
): Promise<T> {
  const lock = await Lock.acquire(context, request);
  try {
    return await work(lock);
  } finally {
    await lock.release();
  }
}
