import { connect } from "node:net";
import type { BlockDevice, Extent, ZeroOptions } from "../../block-device.js";
import { DeviceError, errorMessage, RetrolunError } from "../../errors.js";
import { refuseChange } from "../../read-only-device.js";
import { AllocationFlag, BASE_ALLOCATION, ExportFlag } from "../constants.js";
import type { StatusExtent } from "../status.js";
import { checkEndpoint, formatNbdUri, parseNbdUri } from "../uri.js";
import { Wire } from "../wire.js";
import { type NbdClientTls, Negotiation, type Terms } from "./negotiation.js";
import { Order } from "./order.js";
import { Session } from "./session.js";
import { Transfers } from "./transfers.js";

export interface NbdClientOptions {
  /** Giving it makes TLS a must, whatever the URI's scheme. */
  tls?: NbdClientTls;
  /** Metadata contexts for `status`. Connecting fails if the server lacks one. */
  contexts?: string[];
  /** For connecting and the handshake. By default 30 s. */
  timeoutMs?: number;
  /** Gives the connection up when requests are pending and the server sends nothing for this long. By default never. */
  silenceTimeoutMs?: number;
  /** `false` keeps to compact headers even if the server has extended ones. */
  extendedHeaders?: boolean;
}

/** An export of any NBD server, as a block device. Once the connection is lost, every operation fails with EIO. */
export class NbdClient implements BlockDevice {
  readonly sizeBytes: number;
  readonly readOnly: boolean;
  readonly description: string | undefined;
  /** Resolves when the connection has ended, for whatever reason. */
  readonly closed: Promise<void>;

  private readonly session: Session;
  private readonly transfers: Transfers;
  private readonly order = new Order();
  private closing: Promise<void> | undefined;

  private constructor(
    wire: Wire,
    private readonly terms: Terms,
    options: NbdClientOptions,
  ) {
    this.sizeBytes = terms.sizeBytes;
    this.readOnly = (terms.flags & ExportFlag.READ_ONLY) !== 0;
    this.description = terms.description;
    this.closed = wire.closed;
    this.session = new Session(wire, terms, options.silenceTimeoutMs);
    this.transfers = new Transfers(this.session, terms);
  }

  static connect(uri: string, options: NbdClientOptions = {}): Promise<NbdClient> {
    const { contexts = [], extendedHeaders = true } = options;
    return negotiate(uri, options, async (negotiation, wire) => {
      const terms = await negotiation.enter([...new Set([BASE_ALLOCATION, ...contexts])], extendedHeaders);
      const absent = contexts.find((context) => !terms.contextIds.has(context));
      if (absent !== undefined) {
        throw new RetrolunError(
          "NBD_NO_CONTEXT",
          `the export has no metadata context ${JSON.stringify(absent)}`,
        );
      }
      return new NbdClient(wire, terms, options);
    });
  }

  /** The names of the server's exports. */
  static list(uri: string, options: NbdClientOptions = {}): Promise<string[]> {
    return negotiate(uri, options, (negotiation, wire) => negotiation.list().finally(() => wire.destroy()));
  }

  read(offsetBytes: number, target: Buffer): Promise<void> {
    return this.run(offsetBytes, target.length, false, () => this.transfers.read(offsetBytes, target));
  }

  write(offsetBytes: number, data: Buffer): Promise<void> {
    return this.run(offsetBytes, data.length, true, () => this.transfers.write(offsetBytes, data));
  }

  zero(offsetBytes: number, lengthBytes: number, options: ZeroOptions = {}): Promise<void> {
    return this.run(offsetBytes, lengthBytes, true, () =>
      this.transfers.zero(offsetBytes, lengthBytes, options),
    );
  }

  /** NBD's own trim leaves the content undefined. Zeroing may free the space just as well, and does not. */
  trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.zero(offsetBytes, lengthBytes);
  }

  async flush(): Promise<void> {
    this.checkOpen();
    await this.order.run(0, 0, false, () => this.transfers.flush());
  }

  /** If the server cannot tell, everything counts as data. */
  async extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    if (!this.terms.contextIds.has(BASE_ALLOCATION)) return [{ lengthBytes, hole: false, zero: false }];
    return (await this.status(BASE_ALLOCATION, offsetBytes, lengthBytes)).map(({ lengthBytes, flags }) => ({
      lengthBytes,
      hole: (flags & AllocationFlag.HOLE) !== 0,
      zero: (flags & AllocationFlag.ZERO) !== 0,
    }));
  }

  /** Consecutive extents from the offset: at least one, never past the range, perhaps ending short of it. */
  async status(context: string, offsetBytes: number, lengthBytes: number): Promise<StatusExtent[]> {
    const id = this.terms.contextIds.get(context);
    if (id === undefined) {
      throw new DeviceError(
        "EINVAL",
        `the context ${JSON.stringify(context)} was not selected when connecting`,
      );
    }
    let extents: StatusExtent[] = [];
    await this.run(offsetBytes, lengthBytes, false, async () => {
      extents = await this.transfers.status(id, offsetBytes, lengthBytes);
    });
    return extents;
  }

  /** Waits for the operations under way, and disconnects. It does not flush. */
  close(): Promise<void> {
    this.closing ??= this.order.idle().then(() => this.session.disconnect());
    return this.closing;
  }

  /** Drops the connection at once. The operations under way fail. */
  destroy(): void {
    this.session.ended(new Error("the client dropped it"));
  }

  private async run(
    start: number,
    lengthBytes: number,
    changes: boolean,
    perform: () => Promise<void>,
  ): Promise<void> {
    this.checkOpen();
    if (changes && this.readOnly) refuseChange();
    const end = start + lengthBytes;
    if (
      !Number.isInteger(start) ||
      !Number.isInteger(end) ||
      start < 0 ||
      end < start ||
      end > this.sizeBytes
    ) {
      throw new DeviceError(
        "EINVAL",
        `${lengthBytes} bytes at ${start} are not inside the export's ${this.sizeBytes}`,
      );
    }
    // Whole blocks are claimed, because a change to part of one rewrites all of it.
    const { transfers } = this;
    if (lengthBytes > 0)
      await this.order.run(transfers.roundDown(start), transfers.roundUp(end), changes, perform);
  }

  private checkOpen(): void {
    if (this.closing) throw new DeviceError("ESHUTDOWN", "the NBD client has been closed");
  }
}

async function negotiate<T>(
  uri: string,
  { tls, timeoutMs = 30_000 }: NbdClientOptions,
  conclude: (negotiation: Negotiation, wire: Wire) => Promise<T>,
): Promise<T> {
  const address = parseNbdUri(uri);
  checkEndpoint(address);
  const endpoint =
    "path" in address
      ? { path: address.path }
      : {
          host: address.host,
          port: address.port,
          noDelay: true,
          keepAlive: true,
          keepAliveInitialDelay: 30_000,
        };
  const wire = new Wire((onread) => connect({ ...endpoint, onread }));
  const timer = setTimeout(() => wire.destroy(new Error(`no answer within ${timeoutMs} ms`)), timeoutMs);
  try {
    const negotiation = new Negotiation(wire, address);
    await negotiation.greet(tls);
    return await conclude(negotiation, wire);
  } catch (cause) {
    wire.destroy();
    const reason = cause instanceof RetrolunError ? cause.reason : "NBD_UNREACHABLE";
    // When a host has several addresses, Node's error has no message of its own.
    const detail = errorMessage(cause instanceof AggregateError ? cause.errors[0] : cause);
    throw new RetrolunError(reason, `cannot use ${formatNbdUri(address)}: ${detail}`, { cause });
  } finally {
    clearTimeout(timer);
  }
}
