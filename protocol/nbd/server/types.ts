import type { BlockDevice } from "../../block-device.js";
import type { StatusExtent } from "../status.js";
import type { Latency } from "./latency.js";

export interface NbdPeer {
  readonly transport: "unix" | "tcp";
  /** An IPv4-mapped IPv6 address is given as IPv4. */
  readonly address?: string;
  readonly port?: number;
  readonly tls: boolean;
  /** The common names and DNS names of a client certificate that the CA verified. Otherwise empty. */
  readonly certificateNames: readonly string[];
}

export interface MetaContext {
  /** As `BlockDevice.extents`: consecutive from the offset, at least one, perhaps ending short. */
  status(offsetBytes: number, lengthBytes: number): Promise<StatusExtent[]>;
}

export interface NbdExport {
  /** Read anew for every request. Its `flush` must cover the changes of all connections to this export. */
  readonly device: BlockDevice;
  /** Read at the handshake, and again for every change: a getter that turns true gives EPERM at once. */
  readonly readOnly: boolean;
  readonly description?: string;
  /** The names of its metadata contexts besides `base:allocation`. */
  listContexts?(): string[];
  /** Called for each selected context before transmission starts. The context lives until `close`. */
  openContext?(name: string): Promise<MetaContext>;
  /** Called once, when transmission starts. */
  connected?(connection: NbdConnection): void;
  /** Called exactly once for every `open`, also after a mere query, when no request is under way any more. */
  close?(): void;
}

export interface NbdExports {
  list(peer: NbdPeer): Iterable<string> | Promise<Iterable<string>>;
  /** `undefined` means that there is no such export. The message of a thrown `RetrolunError` reaches the client. */
  open(name: string, peer: NbdPeer): NbdExport | undefined | Promise<NbdExport | undefined>;
}

export interface NbdCounters {
  reads: number;
  /** Zeroing and trimming count too, but not towards `bytesWritten`. */
  writes: number;
  flushes: number;
  bytesRead: number;
  bytesWritten: number;
  errors: number;
  readonly latency: { readonly read: Latency; readonly write: Latency; readonly flush: Latency };
}

export interface NbdConnection {
  readonly id: number;
  readonly peer: NbdPeer;
  readonly exportName: string;
  /** Milliseconds since 1970. */
  readonly connectedTime: number;
  readonly counters: NbdCounters;
  /** Drops the socket. No request reaches the device after the call; resolves once those under way have ended. */
  cut(): Promise<void>;
}

/** Keys and certificates are PEM. */
export interface NbdServerTls {
  key: string | Buffer;
  cert: string | Buffer;
  /** With it, clients are asked for a certificate. */
  ca?: string | Buffer;
  /** Forces TLS on TCP. */
  required?: boolean;
  requiredOnUnix?: boolean;
  /** Refuses a TLS client without a certificate that `ca` verifies. */
  requireClientCertificate?: boolean;
}

export interface NbdLimits {
  /** Including those still in the handshake. */
  maxConnections: number;
  maxOptionBytes: number;
  handshakeTimeoutMs: number;
  /** Device operations under way for one connection. */
  maxRequestsInFlight: number;
  /** A connection that holds this much starts nothing new until some of it is free. */
  connectionBufferBytes: number;
  /** The same for all connections together. */
  totalBufferBytes: number;
  /** When buffers are short, a client that holds some and moves less than 1 MiB in this time is dropped. */
  stallTimeoutMs: number;
}

export interface NbdServerOptions {
  exports: NbdExports;
  tls?: NbdServerTls;
  limits?: Partial<NbdLimits>;
  /** How long to poll for a busy client's next request instead of sleeping. 0 saves the processor time. */
  pollMs?: number;
  /** A client was refused, other than by `exports.open`, or dropped, or a device failed. For the log. */
  onProblem?(peer: NbdPeer, message: string): void;
}
