import { createHash } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { Extent } from "../../protocol/block-device.js";
import { DeviceError, errorMessage, RetrolunError } from "../../protocol/errors.js";
import { formatNbdUri, NbdClient, type NbdClientTls, parseNbdUri } from "../../protocol/nbd/index.js";
import { ReadOnlyDevice } from "../../protocol/read-only-device.js";
import { ignore, unlessAborted } from "../../protocol/tasks.js";

const RETRY_MS = 200;
const HANDSHAKE_MS = 5000;
/** How long a read waits for the other daemon to answer, or to come back. */
const PATIENCE_MS = 30_000;
const MAX_SEARCHED_EXPORTS = 256;

/**
 * How a LUN tells an NBD client which it is, and which parts of it are shown: this is the export's
 * description. A part that is no longer shown reads as zeroes, which must not pass for its content.
 */
export function identityText(identifier: string, parts: readonly string[]): string {
  return [`LUN identifier ${identifier} showing`, ...parts.map(digestOf)].join(" ");
}

/** Short, since a description has at most 4 KiB. */
function digestOf(part: string): string {
  return createHash("sha256").update(part).digest("hex").slice(0, 16);
}

export interface RemoteLunPlace {
  readonly identifier: string;
  readonly sizeBytes: number;
  /** The part that it must show, if any. */
  readonly part?: string;
  /** NBD URIs: where to look, not proof of what is there. */
  readonly addresses: readonly string[];
}

/** A read-only LUN of another daemon. It connects when it must, and checks the LUN's identity each time. */
export class RemoteLun extends ReadOnlyDevice {
  readonly sizeBytes: number;
  private client: NbdClient | undefined;
  private connecting: Promise<NbdClient> | undefined;
  /** Also those that are being replaced, and still have requests. */
  private readonly clients = new Set<NbdClient>();
  private readonly closing = new AbortController();

  constructor(
    private readonly place: RemoteLunPlace,
    private readonly credentials: () => Promise<NbdClientTls>,
  ) {
    super();
    this.sizeBytes = place.sizeBytes;
  }

  /** Looks for the LUN until it is found, or until the time is up. */
  async arrive(waitMs: number): Promise<void> {
    await this.connect(waitMs, () => true);
  }

  read(offsetBytes: number, target: Buffer): Promise<void> {
    return this.use((client) => client.read(offsetBytes, target));
  }

  override extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    return this.use((client) => client.extents(offsetBytes, lengthBytes));
  }

  /** Fails the requests under way at once. */
  close(): void {
    this.closing.abort(new DeviceError("ESHUTDOWN", "the imported LUN has been closed"));
    for (const client of this.clients) client.destroy();
  }

  /** The content never changes, so a request that a lost connection took with it can be sent again. */
  private async use<T>(request: (client: NbdClient) => Promise<T>): Promise<T> {
    const { client } = this;
    try {
      if (client) return await request(client);
    } catch {
      // Not closed at once: others may be waiting on a connection that is sound.
      if (this.client === client) this.client = undefined;
      client?.close().catch(ignore);
    }
    // A daemon that answers, and has no such LUN for us, will not change its mind.
    const isPassing = (error: unknown): boolean => (error as RetrolunError).reason !== "NBD_NO_EXPORT";
    const fresh = await this.connect(PATIENCE_MS, isPassing).catch((cause) => {
      throw new DeviceError("EIO", `the imported LUN is out of reach: ${errorMessage(cause)}`, { cause });
    });
    return request(fresh);
  }

  private async connect(waitMs: number, isPassing: (error: unknown) => boolean): Promise<NbdClient> {
    if (this.client) return this.client;
    const { signal } = this.closing;
    this.connecting ??= unlessAborted(
      this.keepLooking(performance.now() + waitMs, isPassing),
      signal,
    ).finally(() => {
      this.connecting = undefined;
    });
    return this.connecting;
  }

  private async keepLooking(untilMs: number, isPassing: (error: unknown) => boolean): Promise<NbdClient> {
    const { signal } = this.closing;
    while (!signal.aborted) {
      try {
        const client = await this.look();
        this.clients.add(client);
        void client.closed.then(() => this.clients.delete(client));
        if (signal.aborted) client.destroy();
        else this.client = client;
        return client;
      } catch (error) {
        if (performance.now() >= untilMs || !isPassing(error)) throw error;
        await sleep(RETRY_MS);
      }
    }
    throw signal.reason;
  }

  /** At its addresses, and then under any other name on the servers that answered. */
  private async look(): Promise<NbdClient> {
    const { identifier, addresses, part } = this.place;
    const options = { tls: await this.credentials(), timeoutMs: HANDSHAKE_MS, silenceTimeoutMs: PATIENCE_MS };
    const open = async (uri: string): Promise<NbdClient> => {
      const client = await NbdClient.connect(uri, options);
      const { description = "", sizeBytes } = client;
      const isIt = description.startsWith(identityText(identifier, [])) && sizeBytes === this.sizeBytes;
      if (isIt && (part === undefined || description.includes(` ${digestOf(part)}`))) return client;
      client.destroy();
      throw new RetrolunError(
        "NBD_NO_EXPORT",
        `${uri} ${isIt ? `no longer shows ${part}` : `is another LUN than ${identifier}`}`,
      );
    };
    let failure = new RetrolunError("NBD_NO_EXPORT", "it has no address; its daemon needs --listen");
    for (const uri of addresses) {
      try {
        return await open(uri);
      } catch (error) {
        failure = error as RetrolunError;
      }
      if (failure.reason !== "NBD_NO_EXPORT") continue;
      for (const exportName of (await NbdClient.list(uri, options)).slice(0, MAX_SEARCHED_EXPORTS)) {
        const client = await open(formatNbdUri({ ...parseNbdUri(uri), exportName })).catch(ignore);
        if (client) return client;
      }
    }
    throw failure;
  }
}
